agcm was 36 to 40 times as fast as mmrm, and 245 to 254 times with Kenward–Roger.
