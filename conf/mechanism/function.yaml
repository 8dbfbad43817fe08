# Your own function. It takes the data, and optionally rng, and returns one number.
# Any further key, such as +mechanism.sigma=2, is passed to it by name.
name: function
target: ???  # its import path, such as my_module.release
in_data: [1, 0, 0, 0, 0, 0, 0, 0, 0, 0]  # the input with the record
out_data: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]  # the input without it
