# A curve given by your function of alpha.
kind: function
target: ???  # its import path, such as my_module.curve
