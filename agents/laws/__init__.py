"""Linear laws: their design, their widths, and the least contracts that they keep."""
