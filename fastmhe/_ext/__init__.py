"""The extension modules that setup.py builds from csrc/."""
