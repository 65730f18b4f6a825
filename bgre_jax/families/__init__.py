"""What can be fitted. The driver, pools, studies and reports see only a `base.Family`."""
