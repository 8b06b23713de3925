package fec

const (
	// headerBytes is what Ethernet, IPv4, UDP and ALC add to a symbol.
	headerBytes = 58
	// RaptorQ takes about ten times Reed-Solomon's processor time, at every
	// receiver, so it has to save this share of the wire bytes.
	raptorQSaving = 0.05
	// RaptorQ has only 255 blocks. Past this size they would outgrow the memory
	// that a sender or receiver sets aside for one.
	raptorQBlockBytes = 20 << 20
)

// choose plans one file under the policy's code, or the one that suits it best.
func (p *planner) choose(length int64) (Plan, error) {
	switch {
	case p.Code != CodeAuto:
		return p.plan(codeSchemes[p.Code], length)
	case p.MBMS && !p.protects():
		return p.plan(NoCode, length)
	case p.MBMS && p.FixedRepair:
		return p.plan(Raptor, length)
	case p.MBMS:
		return p.cheaper(NoCode, Raptor, length, 0)
	case p.FixedRepair || p.ExpectLoss == 0 || p.FastLink || p.SymbolLength < alignment ||
		length > raptorQBlockBytes*RaptorQ.limits().blocks:
		return p.plan(ReedSolomon, length)
	default:
		return p.cheaper(ReedSolomon, RaptorQ, length, raptorQSaving)
	}
}

// cheaper plans a file under the usual scheme, unless the other saves more than
// a share of the wire bytes.
func (p *planner) cheaper(usual, other EncodingID, length int64, saving float64) (Plan, error) {
	plan, err := p.plan(usual, length)
	if err == nil && usual == ReedSolomon && plan.OTI.Partition().blocks <= 1 {
		return plan, nil // On a single block no code needs less repair.
	}
	rival, rivalErr := p.plan(other, length)
	if rivalErr == nil && (err != nil || rival.wireBytes() < plan.wireBytes()*(1-saving)) {
		return rival, nil
	}
	return plan, err
}

func (p Plan) wireBytes() float64 {
	blocks := p.OTI.Partition()
	repair := float64(blocks.blocks) * float64(p.Repair)
	payload := float64(p.OTI.TransferLength) + repair*float64(p.OTI.SymbolLength)
	return float64(p.Copies) * (payload + headerBytes*(float64(blocks.symbols)+repair))
}
