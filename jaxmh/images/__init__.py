"""Segmented images: the public class, and the making of the table that `jaxmh.voxels` reads."""
