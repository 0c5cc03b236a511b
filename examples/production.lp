\ A workshop's week. Prices fall as more is sold, so the profit is concave.
Maximize
 profit: 90 chairs + 160 tables + 120 shelves - 400
   + [ - 2 chairs^2 - 6 tables^2 - 4 shelves^2 - 2 chairs * tables ] / 2
Subject To
 timber:    2 chairs + 6 tables + 4 shelves <= 200
 labour:    3 chairs + 5 tables + 2 shelves <= 180
 sets:        chairs - 2 tables             >= 0
Bounds
 tables >= 5
 shelves <= 20
End
