* A feed blend with every kind of row, a range, and every kind of bound.
NAME          BLEND
ROWS
 N  COST
 E  WEIGHT
 G  PROTEIN
 L  FIBRE
 L  SALT
COLUMNS
    OATS      COST               2.5   WEIGHT             1.0
    OATS      PROTEIN           120.   FIBRE             0.11
    SOY       COST               6.0   WEIGHT             1.0
    SOY       PROTEIN           440.   FIBRE             0.06
    SOY       SALT            0.0002
    MINERAL   COST               9.0   WEIGHT             1.0
    MINERAL   SALT              0.05
    STRAW     COST               0.5   WEIGHT             1.0
    STRAW     PROTEIN            30.   FIBRE              0.4
    CREDIT    COST              -1.0   FIBRE              0.5
RHS
    RHS       WEIGHT            100.   PROTEIN         20000.
    RHS       FIBRE              12.   SALT               0.2
RANGES
    RNG       SALT               0.1
BOUNDS
 UP BND       STRAW              15.
 LO BND       OATS               10.
 MI BND       CREDIT
 UP BND       CREDIT              3.
ENDATA
