\* plan *\
Maximize
profit: 3 a_(0,_1) + n + w + y + z
Subject To
_C1: y - z >= -2
_C2: a_(0,_1) + z = 0.5
cap: a_(0,_1) + y <= 3
Bounds
 a_(0,_1) <= 4
 -5 <= n <= -2
 w = 2
 y free
 -inf <= z <= -1
End
