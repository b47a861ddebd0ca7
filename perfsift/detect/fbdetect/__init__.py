"""FBDetect's stages as the paper has them, for `method: fbdetect`."""
