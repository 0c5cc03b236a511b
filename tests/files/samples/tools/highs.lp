\ File written by HiGHS .lp file handler
max
 obj: +3 a +1 y +1 z + [ -2 a * a +2 a * y -2 y * y -1 z * z  ]/2  +7
st
 cap: +1 a +1 y <= +3
 bandlo: +1 y -1 z >= -2
 bandup: +1 y -1 z <= +1.5
 link: +1 a +1 z = +0.5
bounds
 a <= 4
 y free
 -inf <= z <= -1
end
