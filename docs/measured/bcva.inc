agcm was 122 to 135 times as fast as mmrm, and 658 to 799 times with Kenward–Roger.
