\Problem name: plan

Minimize
OBJROW: -3 a - y - z
Subject To
cap:  a + y <= 3
constr(1):  y - z >= -2
constr(2):  a + z = 0.50000
Bounds
 0 <= a <= 4
 y Free
z <= -1
 z Free
End
