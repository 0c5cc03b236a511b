NAME plan
OBJSENSE MAX
ROWS
 N  OBJ
 L  cap[0]  
 L  cap[1]  
 E  band    
 E  R3      
 L  empty   
COLUMNS
    x[0,0]    OBJ       3
    x[0,0]    cap[0]    1
    x[0,1]    OBJ       2
    x[0,1]    cap[0]    1
    x[0,1]    band      -1
    x[1,0]    OBJ       1
    x[1,0]    cap[1]    1
    x[1,1]    OBJ       -1
    x[1,1]    cap[1]    1
    x[1,1]    R3        1
    y         OBJ       1
    y         band      1
    z         OBJ       1
    z         R3        1
    w         OBJ       1
    idle      OBJ       0
    ship[oak,north]  OBJ       -1
    ship[oak,north]  R3        1
    ship[pine,north]  OBJ       -1
    Rgband    band      1
RHS
    RHS1      OBJ       -7
    RHS1      cap[0]    3
    RHS1      cap[1]    4
    RHS1      band      -1
    RHS1      R3        -2.5
    RHS1      empty     1
BOUNDS
* Note: variable lower bounds are 0 unless specified otherwise
 UP BND1      x[0,0]    4
 UP BND1      x[0,1]    4
 UP BND1      x[1,0]    4
 UP BND1      x[1,1]    4
 FR BND1      y       
 MI BND1      z       
 UP BND1      z         -1
 FX BND1      w         2
 LO BND1      ship[oak,north]  -3
 LO BND1      ship[pine,north]  -3
 UP BND1      Rgband    1
QUADOBJ
    x[0,0]    x[0,0]    -2
    x[0,0]    y         1
    y         y         -2
    z         z         -1
ENDATA
