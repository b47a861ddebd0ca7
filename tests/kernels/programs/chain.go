package main

var total int

//go:noinline
func tiny(n int) int {
	for ; n > 0; n-- {
		total += n
	}
	return total
}

//go:noinline
func middle() {
	for n := 0; n < 1000; n++ {
		total = tiny(n)
	}
}

//go:noinline
func outer() {
	for n := 0; n < 500; n++ {
		middle()
	}
}

func main() { outer() }
