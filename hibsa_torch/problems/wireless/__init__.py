"""Power control, jamming and beamforming."""
