\* Source Pyomo model name=unknown *\

max 
o:
+7 ONE_VAR_CONSTANT
+3 x(0_a)
+2 x(1_a)
+1 y
+1 z
+ [
-2 x(0_a) ^ 2
+2 x(0_a) * y
-2 y ^ 2
-1.0 z ^ 2
] / 2

s.t.

c_u_cap_:
+1 x(0_a)
+1 x(1_a)
<= 3

r_l_band_:
-1 x(1_a)
+1 y
>= -2

r_u_band_:
-1 x(1_a)
+1 y
<= -1

c_e_link_:
+1 x(0_a)
+1 z
= -1.5

bounds
   1 <= ONE_VAR_CONSTANT <= 1
   0 <= x(0_a) <= 4
   0 <= x(1_a) <= 4
   -inf <= y <= +inf
   -inf <= z <= -1
end
