"""The bundled studies: `python -m bench submit NAME` runs one."""
