package pricing

import (
	"fmt"
	"strconv"
	"strings"

	"example.com/shop/catalog"
)

type Cart struct{ Items []catalog.Item }

func (c *Cart) Total() (cents int) {
	for _, item := range c.Items {
		cents += item.Cents * (100 - c.discount(item.Code)) / 100
	}
	return cents
}

func (c *Cart) discount(code string) int {
	percent, _ := strconv.Atoi(strings.TrimPrefix(code, "SALE-"))
	return percent
}

func (c *Cart) Receipt() string {
	var lines strings.Builder
	for _, item := range c.Items {
		fmt.Fprintf(&lines, "%-20s %8.2f\n", item.Name, float64(item.Cents)/100)
	}
	return lines.String()
}
