# CIFAR-10 through torchvision.
name: cifar10
path: data  # the folder that holds, or will hold, cifar-10-batches-py
download: true  # fetch it if it is not there
