# Compiles SIZE units, and prints their checksums, which are the same in any folder.
OBJECTS := $(foreach number,$(shell seq $(SIZE)),unit-$(number).o)

checksums: $(OBJECTS)
	cksum $^

unit-%.o: unit.cpp
	g++ -std=c++20 -g -pipe -DUNIT=$* -frandom-seed=$* -ffile-prefix-map=$(CURDIR)=. -c -o $@ $<
