NAME        
OBJSENSE
  MAX
ROWS
 N  Obj     
 L  cap     
 L  band    
 E  link    
 N  spare   
COLUMNS
    a         Obj       3
    a         cap       1
    a         link      1
    a         spare     1
    y         Obj       1
    y         cap       1
    y         band      1
    z         Obj       1
    z         band      -1
    z         link      1
RHS
    RHS_V     Obj       -7
    RHS_V     cap       3
    RHS_V     band      1.5
    RHS_V     link      0.5
RANGES
    RANGE     band      3.5
BOUNDS
 UP BOUND     a         4
 FR BOUND     y       
 MI BOUND     z       
 UP BOUND     z         -1
QUADOBJ
    a         a         -2
    a         y         1
    y         y         -2
    z         z         -1
ENDATA
