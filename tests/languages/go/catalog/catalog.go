package catalog

import (
	"fmt"
	"sort"
	"strings"
)

type Item struct {
	Name, Code string
	Cents      int
}

type Catalog struct{ Items []Item }

func New(size int) *Catalog {
	catalog := &Catalog{}
	for n := 0; n < size; n++ {
		name := fmt.Sprintf("%s No. %d", []string{"Lamp", "Desk", "Chair", "Shelf"}[n%4], n)
		catalog.Items = append(catalog.Items, Item{name, fmt.Sprintf("SALE-%d", n%30), 100 + n*7919%5000})
	}
	return catalog
}

func (c *Catalog) Search(word string) []Item {
	found := c.matching(word)
	sort.Slice(found, func(a, b int) bool { return found[a].Cents < found[b].Cents })
	return found[:20]
}

func (c *Catalog) matching(word string) (found []Item) {
	for _, item := range c.Items {
		if strings.Contains(strings.ToLower(item.Name), word) {
			found = append(found, item)
		}
	}
	return found
}
