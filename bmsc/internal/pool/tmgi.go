package pool

// MaxService is the largest service ID of a TMGI. A session's is the low bits of its
// number, and MB2 peers draw theirs from the same count, so the two meet only once that wraps.
const MaxService = 1<<24 - 1

// Draw returns the next number of a count whose service ID no session or MB2 peer has.
func (p *Pool) Draw(next func() int64) int {
	for {
		if number := int(next()); number&MaxService != 0 && !p.taken(number) {
			return number
		}
	}
}

func (p *Pool) taken(number int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for owner := number - MaxService - 1; owner > 0; owner -= MaxService + 1 {
		if _, ok := p.allocated[owner]; ok {
			return true
		}
	}
	return p.lent[number&MaxService]
}

// SetLent replaces the set of service IDs that MB2 peers hold.
func (p *Pool) SetLent(services map[int]bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lent = services
}
