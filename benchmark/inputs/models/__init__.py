"""The classifiers that agents train: ours, torchvision's and users' own."""
