agcm was 75 to 108 times as fast as mmrm, and 689 to 786 times with Kenward–Roger.
