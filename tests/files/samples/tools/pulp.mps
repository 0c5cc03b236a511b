*SENSE:Maximize
NAME          plan
ROWS
 N  profit
 L  cap
 G  _C1
 E  _C2
COLUMNS
    a_(0,_1)  cap        1.000000000000e+00
    a_(0,_1)  _C2        1.000000000000e+00
    a_(0,_1)  profit     3.000000000000e+00
    n         profit     1.000000000000e+00
    w         profit     1.000000000000e+00
    y         cap        1.000000000000e+00
    y         _C1        1.000000000000e+00
    y         profit     1.000000000000e+00
    z         _C1       -1.000000000000e+00
    z         _C2        1.000000000000e+00
    z         profit     1.000000000000e+00
RHS
    RHS       cap        3.000000000000e+00
    RHS       _C1       -2.000000000000e+00
    RHS       _C2        5.000000000000e-01
BOUNDS
 UP BND       a_(0,_1)   4.000000000000e+00
 LO BND       n         -5.000000000000e+00
 UP BND       n         -2.000000000000e+00
 FX BND       w          2.000000000000e+00
 FR BND       y       
 MI BND       z       
 UP BND       z         -1.000000000000e+00
ENDATA
