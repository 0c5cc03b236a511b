\ The workshop of production.lp, with an order that it cannot fill.
Maximize
 profit: 90 chairs + 160 tables + 120 shelves - 400
   + [ - 2 chairs^2 - 6 tables^2 - 4 shelves^2 - 2 chairs * tables ] / 2
Subject To
 timber:    2 chairs + 6 tables + 4 shelves <= 200
 labour:    3 chairs + 5 tables + 2 shelves <= 180
 sets:        chairs - 2 tables             >= 0
 order:                  tables             >= 18
Bounds
 shelves <= 20
End
