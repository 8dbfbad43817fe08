"""All that patches or walks a live process: draws, module calls, loaders, files and rollback."""
