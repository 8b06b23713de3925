package backchannel

import (
	"slices"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/receiver/internal/fetch"
)

// maxAskSize bounds the blocks and symbols that one request lists.
const maxAskSize = 1 << 18

func (l *Link) backOff() {
	if !l.asking && len(l.due) > 0 {
		l.asking = true
		timer := l.backOffs
		l.agent.afterDrain(repair.Backoff(l.procedures.RepairOffset, l.procedures.RepairWindow, nil), maxDrains, func() {
			if timer == l.backOffs {
				l.ask()
			}
		})
	}
}

// ask requests multicast repair for the files that are due, or has them fetched.
func (l *Link) ask() {
	var asked []*Repair
	var files []fetch.FileNeeds
	expected, arrived, size := l.expected, l.arrived, 0
	for _, r := range l.due {
		expected, arrived = expected+r.asm.Touched, arrived+r.asm.Arrived
	}
	loss := 1 - float64(arrived+1)/float64(expected+1)
	for ; len(l.due) > 0 && size < maxAskSize; l.due = l.due[1:] {
		r := l.due[0]
		if !r.target.Receiving() {
			r.stage = notDue
			continue
		}
		r.failed = r.FailedBlocks()
		var needs []flute.Need
		if l.servers.Base != "" && l.session != nil && loss < repairwire.MaxAskLoss && r.asks < repairwire.MaxAsks && !r.unicastOnly && !r.target.Busy() {
			needs = r.needs()
		}
		if len(needs) == 0 {
			r.fetchSoon()
			continue
		}
		r.asks++
		asked, files, size = append(asked, r), append(files, fetch.FileNeeds{File: *r.file, Needs: needs}), size+len(needs)+64
	}
	if len(asked) == 0 {
		l.asking = false
		return
	}
	a, servers := l.agent, l.servers
	a.loop.Go(func() {
		verdicts, err := a.client.Needs(a.network, servers, max(loss, 0), files)
		if err != nil {
			a.log.Debug("no multicast repair", "error", err)
			verdicts = slices.Repeat([]fetch.Verdict{fetch.Unicast}, len(asked))
		}
		a.afterDrain(0, maxDrains, func() { l.answered(asked, verdicts) })
	})
}

func (r *Repair) needs() []flute.Need {
	gaps, err := r.asm.Gaps(maxAskSize)
	if err != nil {
		return nil
	}
	needs := make([]flute.Need, len(gaps))
	for i, gap := range gaps {
		needs[i] = flute.Need{SBN: gap.SBN, Count: gap.Count()}
		if r.file.OTI.ID == fec.NoCode && gap.ESIs != nil {
			needs[i] = flute.Need{SBN: gap.SBN, ESIs: gap.ESIs}
		}
	}
	return needs
}

func (l *Link) answered(asked []*Repair, verdicts []fetch.Verdict) {
	var missing int64
	for _, r := range asked {
		if r.target.Receiving() {
			held, total := r.asm.Held()
			missing += total - held
		}
	}
	l.asking = false
	for i, r := range asked {
		switch {
		case !r.target.Receiving():
			r.stage = notDue
		case verdicts[i] == fetch.Wait:
			r.asks--
			r.retryLater(firstRetry)
		case verdicts[i] == fetch.Multicast && missing >= repairwire.AskAgainAt:
			l.due = append(l.due, r)
		default:
			r.fetchSoon()
		}
	}
	l.backOff()
}
