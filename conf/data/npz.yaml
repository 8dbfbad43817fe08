# Your own images: train_images and test_images (uint8, N x H x W x C), train_labels, test_labels.
name: npz
path: ???  # the .npz file
classes: null  # how many classes; needed unless both halves' labels agree on it
