* Source:     Pyomo MPS Writer
* Format:     Free MPS
*
NAME unknown
OBJSENSE
 MAX
ROWS
 N  o
 L  c_u_cap_
 G  r_l_band_
 L  r_u_band_
 E  c_e_link_
 E  c_e_ONE_VAR_CONSTANT
COLUMNS
     x(0_a) o 3
     x(0_a) c_u_cap_ 1
     x(0_a) c_e_link_ 1
     x(1_a) o 2
     x(1_a) c_u_cap_ 1
     x(1_a) r_l_band_ -1
     x(1_a) r_u_band_ -1
     y o 1
     y r_l_band_ 1
     y r_u_band_ 1
     z o 1
     z c_e_link_ 1
     ONE_VAR_CONSTANT o 7
     ONE_VAR_CONSTANT c_e_ONE_VAR_CONSTANT 1
RHS
     RHS c_u_cap_ 3
     RHS r_l_band_ -2
     RHS r_u_band_ -1
     RHS c_e_link_ -1.5
     RHS c_e_ONE_VAR_CONSTANT 1
BOUNDS
 LO BOUND x(0_a) 0
 UP BOUND x(0_a) 4
 LO BOUND x(1_a) 0
 UP BOUND x(1_a) 4
 FR BOUND y
 MI BOUND z
 UP BOUND z -1
QUADOBJ
     x(0_a) x(0_a) -2
     x(0_a) y 1
     y y -2
     z z -1
ENDATA
