\ Model plan
\ LP format - for model browsing. Use MPS format to capture full model detail.
Maximize
  3 x[0,0] + 2 x[0,1] + x[1,0] - x[1,1] + y + z + w + 0 idle
   - ship[oak,north] - ship[pine,north] + 7 Constant + [ - 2 x[0,0] ^2
   + 2 x[0,0] * y - 2 y ^2 - z ^2 ] / 2 
Subject To
 cap[0]: x[0,0] + x[0,1] <= 3
 cap[1]: x[1,0] + x[1,1] <= 4
 band: - x[0,1] + y + Rgband = -1
 R3: x[1,1] + z + ship[oak,north] = -2.5
 empty: <= 1
Bounds
\ Note: variable lower bounds are 0 unless specified otherwise
 x[0,0] <= 4
 x[0,1] <= 4
 x[1,0] <= 4
 x[1,1] <= 4
 y free
 -infinity <= z <= -1
 w = 2
 ship[oak,north] >= -3
 ship[pine,north] >= -3
 Rgband <= 1
 Constant = 1
End
