"""What a behaving animal does to a recording: movement, outside voltages, and cells that mislead a sorter."""
