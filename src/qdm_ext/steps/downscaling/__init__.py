"""Add observed local detail to a series that was adjusted on a coarse grid."""
