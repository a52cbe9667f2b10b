agcm was 129 to 140 times as fast as mmrm, and 845 to 994 times with Kenward–Roger.
