package repairserver

import (
	"context"
	"fmt"
	"net/http"
	"strconv"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
)

const (
	maxWaiting      = 16384   // requests held open
	maxWaitingFiles = 1 << 21 // and the files that they name
	maxSteps        = 1 << 18 // blocks that one request adds to a gathering
)

// ask is one file of a request, until the answer.
type ask struct {
	verdict repair.Verdict // "" until round is over
	round   *round
	toi     uint64
	symbols int64 // that it added to the round
}

// wanted is an ask that may be met by multicast.
type wanted struct {
	*ask
	file  flute.File
	terms []repair.Term
}

// serveNeeds answers, for each file, how its gaps are to be filled.
func (s *Server) serveNeeds(w http.ResponseWriter, r *http.Request) {
	var asks []ask
	s.withBody(w, r, repairwire.MaxNeedsBody, repairwire.NeedsPath, func(body []byte) {
		needs, err := repair.ParseNeeds(body)
		if err != nil {
			s.reject(w, http.StatusBadRequest, err.Error())
			return
		}
		var open []wanted
		if asks, open = s.triage(needs); !s.rounds.join(needs, len(asks), open) {
			asks = nil
			s.overload(w)
		}
	})
	if asks == nil {
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), repairwire.MaxHold)
	defer cancel()
	finished := s.rounds.await(ctx, asks)
	var body []byte
	for _, a := range asks {
		body = fmt.Appendln(body, a.verdict)
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set(repairwire.RoundHeader, strconv.FormatUint(finished, 10))
	_, _ = (&answer{ResponseWriter: w}).Write(body) // the client has gone
}

// triage settles the files that need no gathering.
func (s *Server) triage(needs repair.Needs) (asks []ask, open []wanted) {
	asks = make([]ask, len(needs.Files))
	steps := int64(0)
	for i, f := range needs.Files {
		file, sent, ok := s.cfg.Source.Lookup(f.Location)
		switch {
		case !ok || repair.Version(file) != f.Version:
			asks[i].verdict = repair.Gone
		case !sent:
			asks[i].verdict = repair.Wait
		case file.TOI != f.TOI, needs.Loss > MaxLoss, s.cfg.Budget < 0, len(f.Terms) == 0, steps+cost(file.OTI, f.Terms) > maxSteps:
			// Under another TOI, after a restart, the receiver would not know the symbols.
			asks[i].verdict = repair.Unicast
		default:
			steps += cost(file.OTI, f.Terms)
			open = append(open, wanted{&asks[i], file, f.Terms})
		}
	}
	return asks, open
}
