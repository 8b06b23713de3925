package repair_test

import (
	"fmt"

	"example.com/flutecast/flute/repair"
)

func ExampleQuery() {
	q := repair.Query{
		FileURI: "http://example.com/news.3gp",
		Terms: []repair.Term{
			{Blocks: repair.Range{First: 5, Last: 5}, ESIs: repair.Ranges([]int{2, 7, 8, 9})},
			{Blocks: repair.Range{First: 20, Last: 22}},
		},
	}
	fmt.Println(q)
	// Output: fileURI=http://example.com/news.3gp&SBN=5;ESI=2,7-9&SBN=20-22
}
