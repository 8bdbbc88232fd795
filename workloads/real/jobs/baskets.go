// Many goroutines keep a shop's baskets up to date, and leave the collector much to do. The first
// argument is the number of baskets, and the output depends on nothing else.
package main

import (
	"fmt"
	"hash/fnv"
	"math/rand"
	"os"
	"strconv"
	"sync"
)

const (
	clerks = 1000
	days   = 3
)

var goods = []string{"tea", "coffee beans", "oat flour", "olive oil", "brown rice", "lentils"}

type line struct {
	name  string
	cents int
	next  *line
}

type basket struct {
	customer string
	lines    *line
	total    int
}

func newBasket(random *rand.Rand) *basket {
	made := &basket{customer: fmt.Sprintf("customer-%07d@example.org", random.Intn(1e7))}
	for count := 2 + random.Intn(6); count > 0; count-- {
		name := goods[random.Intn(len(goods))] + ", lot " + strconv.Itoa(random.Intn(1000))
		made.lines = &line{name, 50 * random.Intn(100), made.lines}
		made.total += made.lines.cents
	}
	return made
}

// serve replaces half of one clerk's baskets each day, and returns a digest of those left.
func serve(clerk, count int, evenings []sync.WaitGroup) uint64 {
	random := rand.New(rand.NewSource(int64(clerk)))
	baskets := make([]*basket, count)
	for day := range evenings {
		for index, old := range baskets {
			if old == nil || random.Intn(2) == 0 {
				baskets[index] = newBasket(random)
			}
		}
		evenings[day].Done()
		evenings[day].Wait()
	}
	digest := fnv.New64a()
	for _, kept := range baskets {
		total := 0
		digest.Write([]byte(kept.customer))
		for each := kept.lines; each != nil; each = each.next {
			digest.Write([]byte(each.name))
			total += each.cents
		}
		if total != kept.total {
			panic("wrong bytes in the basket of " + kept.customer)
		}
	}
	return digest.Sum64()
}

func main() {
	count, err := strconv.Atoi(os.Args[1])
	if err != nil {
		panic(err)
	}
	evenings := make([]sync.WaitGroup, days)
	for day := range evenings {
		evenings[day].Add(clerks)
	}
	digests := make(chan uint64)
	for clerk := 0; clerk < clerks; clerk++ {
		go func(clerk int) { digests <- serve(clerk, count/clerks, evenings) }(clerk)
	}
	var sum uint64
	for clerk := 0; clerk < clerks; clerk++ {
		sum += <-digests
	}
	fmt.Printf("%016x\n", sum)
}
