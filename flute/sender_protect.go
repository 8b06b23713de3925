package flute

import "example.com/flutecast/fec"

// protection is the repair symbols that a measured loss asks for.
type protection struct {
	loss, failure float64
	known         map[blockKind]int
}

type blockKind struct {
	id fec.EncodingID
	k  int
}

// Protect gives each block from now on at least the repair symbols with which a
// receiver that loses this share of packets fails with that probability. It is
// for a sender that measures the loss, and can repair the rest later.
func (s *Sender) Protect(loss, failure float64) {
	if s.protection = (protection{}); loss > 0 && loss < 1 && failure > 0 && failure < 1 {
		s.protection = protection{loss, failure, map[blockKind]int{}}
	}
}

func (p *protection) repairs(oti fec.OTI, k int) int {
	room := oti.RepairSymbols(k) * 3 / 4 // the rest is for those who ask
	if p.known == nil || room == 0 {
		return 0
	}
	n, ok := p.known[blockKind{oti.ID, k}]
	if !ok {
		n = fec.RepairFor(oti.ID, k, p.loss, p.failure)
		p.known[blockKind{oti.ID, k}] = n
	}
	return min(n, room)
}
