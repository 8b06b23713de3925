package solver

// sizeClasses bounds the sizes told apart; any larger component is good enough.
const sizeClasses = 256

// components is a union-find over columns that can name a large component quickly.
type components struct {
	// parent holds a column's parent, or for a root minus the component's size.
	parent []int32
	// Each join leaves an entry in the list for the new size. Entries of
	// components that have since grown or been peeled are left for the caller
	// to pass over.
	entries []entry
	heads   [sizeClasses]int32 // 1 + an index in entries
	largest int32
}

type entry struct{ column, next int32 }

func (g *components) reset(columns int) {
	*g = components{parent: zeroed(g.parent, columns), entries: g.entries[:0]}
	for c := range g.parent {
		g.parent[c] = -1
	}
}

func (g *components) root(c int32) int32 {
	for g.parent[c] >= 0 {
		c = g.parent[c]
	}
	return c
}

func (g *components) join(a, b int32) {
	a, b = g.root(a), g.root(b)
	if a == b {
		return
	}
	if g.parent[a] > g.parent[b] {
		a, b = b, a
	}
	g.parent[a] += g.parent[b]
	g.parent[b] = a
	size := min(-g.parent[a], sizeClasses-1)
	g.entries = append(g.entries, entry{a, g.heads[size]})
	g.heads[size], g.largest = int32(len(g.entries)), max(g.largest, size)
}

// takeLargest removes the entry of the greatest size, and returns its column.
func (g *components) takeLargest() (column int32, ok bool) {
	for ; g.largest > 0; g.largest-- {
		if head := g.heads[g.largest]; head != 0 {
			e := g.entries[head-1]
			g.heads[g.largest] = e.next
			return e.column, true
		}
	}
	return 0, false
}
