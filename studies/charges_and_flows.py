"""Line charges in an earthed box, and potential flows in channels and round a cylinder."""

from bench import Study

study = Study(
    problem=["line_charge", "dipole", "channel", "channel_block", "channel_narrowing", "cylinder_flow"],
    method="multigrid",
    M=[32, 64, 128, 256],
    tolerance=1e-12,
    keep="solution",
)
