"""Hook specs, the records that hooks return, and plugin discovery."""
