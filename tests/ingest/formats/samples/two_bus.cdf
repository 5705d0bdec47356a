 01/01/25 A TEST               100.0 2025 W Two buses
BUS DATA FOLLOWS                             2 ITEMS
   7 North         1  1  3 1.000    0.0      0.0      0.0     10.0     0.0     0.0  1.000     0.0     0.0   0.0    0.0        0
   9 South         1  1  0 1.000    0.0     10.0      0.0      0.0     0.0     0.0  0.0       0.0     0.0   0.0    0.0        0
-999
BRANCH DATA FOLLOWS                          1 ITEMS
   7    9  1  1 1 0  0.0       0.25        0.0        0     0     0    0 0  0.0       0.0 0.0    0.0     0.0    0.0   0.0
-999
END OF DATA
