package core

import (
	"context"
	"math"
	"strconv"

	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

var errNoTransaction = wire.Errorf(wire.NotFound, "transaction-id", "the user has no such transaction")

// Report takes a recipient's response, download completed report or disposition
// notification, from its client or its system.
func (s *Service) Report(ctx context.Context, caller directory.Caller, r wire.Report) error {
	switch {
	case caller.User != nil && r.User != "" && r.User != caller.User.ID:
		return forbidden("user", "is not the user that the token belongs to")
	case caller.User != nil:
		r.User = caller.User.ID
		s.presence.settle(r.User)
		return s.record(ctx, r, s.hub.clients(r.User))
	case !caller.Partner.Has(r.User):
		return forbidden("user", "must be a user of domain %s", caller.Partner.Domain)
	}
	return s.Record(ctx, r)
}

// Record stores a report for r.User and passes it on. A repeated or overtaken
// report changes nothing.
func (s *Service) Record(ctx context.Context, r wire.Report) error { return s.record(ctx, r, 1) }

var errMandatory = wire.Errorf(wire.Conflict, "status", "a mandatory download cannot be rejected")

// record takes the report of one among a user's clients. A rejection or failure
// becomes the user's only once each of them has given one.
func (s *Service) record(ctx context.Context, r wire.Report, clients int) error {
	return s.Store.Write(ctx, func(tx *store.Tx) error {
		d, err := tx.Delivery(r.TransactionID, r.User)
		if err != nil {
			return err
		}
		if d == nil || d.Seq == 0 {
			return errNoTransaction
		}
		t, err := tx.Transaction(r.TransactionID)
		if err != nil {
			return err
		}
		if err := r.Validate(t.Request.Kind); err != nil {
			return err
		}
		if err := s.checkAnswer(r); err != nil {
			return err
		}
		if r.Status == wire.Rejected && t.Request.Mandatory {
			return errMandatory
		}
		if !advances(d.Status, r.Status) || t.Expired && r.Status == wire.Accepted {
			return nil
		}
		if clients > 1 && (r.Status == wire.Rejected || r.Status == wire.Failed) {
			// A client rejects again each time it starts, so the count cannot outvote one that has accepted.
			overruled := r.Status == wire.Rejected && d.Status == wire.Accepted
			if declined, err := tx.Decline(r.TransactionID, r.User); err != nil || declined < clients || overruled {
				return err
			}
		}
		return s.advance(tx, t, d.Seq, r)
	})
}

func advances(from, to wire.Status) bool {
	switch from {
	case wire.Completed, wire.Read, wire.Prevented:
		return false
	case wire.Rejected:
		return to == wire.Accepted || to.Succeeded() // another client took it, or the user thought again
	case wire.Delivered:
		return to == wire.Read
	default:
		return from != to
	}
}

func (s *Service) advance(tx *store.Tx, t *store.Transaction, seq int64, r wire.Report) error {
	r.Time, r.Connected, r.Stalled = now(), false, false
	if err := tx.UpdateDelivery(&store.Delivery{Report: r, Seq: seq}); err != nil {
		return err
	}
	if c := s.carrier(r.TransactionID); c != nil {
		stored := r
		tx.After(func() { c.Reported(stored) })
	}
	r.SDP = "" // it is between the recipient and this server
	request := &t.Request
	if p := s.Directory().PartnerOf(request.From); p != nil {
		return s.enqueue(tx, p, request, store.Outgoing{Report: &r}, r.Time.Add(s.Expiry))
	}
	wanted := wants(request.Disposition, r.Status)
	if !request.Aggregate || r.Status == wire.Accepted {
		if !wanted {
			return nil
		}
		return s.emit(tx, wire.Event{Reports: []wire.Report{r}}, request.From)
	}
	if wanted {
		if err := tx.HoldReport(r, r.Time.Add(s.Aggregation)); err != nil {
			return err
		}
	}
	if waiting, err := tx.Unsettled(r.TransactionID, !wire.Delivered.Settles(request.Disposition)); err != nil || waiting {
		return err
	}
	return s.flush(tx, request)
}

// wants reports whether the sender hears of a status. Responses and failures
// need no asking.
func wants(d wire.Disposition, status wire.Status) bool {
	if status == wire.Delivered {
		return d == wire.WantDelivered || d == wire.WantDeliveredAndRead
	}
	return d != "" || !status.Succeeded()
}

// flush sends the reports kept back as one aggregated report.
func (s *Service) flush(tx *store.Tx, request *wire.Request) error {
	reports, err := tx.TakeHeldReports(request.TransactionID)
	if err != nil || len(reports) == 0 {
		return err
	}
	return s.emit(tx, wire.Event{Reports: reports}, request.From)
}

// Transaction shows a request and its reports to its sender or a supervisor of
// its group. A recipient sees its own copy and report.
func (s *Service) Transaction(u *directory.User, id string) (wire.Transaction, error) {
	t, err := s.Store.Transaction(id)
	if err != nil {
		return wire.Transaction{}, err
	}
	if t == nil {
		return wire.Transaction{}, errNoTransaction
	}
	if _, err := groupOf(s.Directory(), u, t.Request.Group); t.Request.From == u.ID || u.Supervisor && err == nil {
		return s.describe(u, t)
	}
	d, err := s.Store.Delivery(id, u.ID)
	if err != nil {
		return wire.Transaction{}, err
	}
	if d == nil || d.Seq == 0 || s.Directory().Withheld(u.ID, &t.Request) != "" {
		return wire.Transaction{}, errNoTransaction
	}
	return wire.Transaction{Request: *s.copyFor(u.ID, &t.Request), Reports: []wire.Report{d.Report}}, nil
}

// describe leaves out, for a supervisor, what the request said.
func (s *Service) describe(u *directory.User, t *store.Transaction) (wire.Transaction, error) {
	r := t.Request
	if r.From != u.ID {
		r.Payload, r.Metadata, r.Location, r.SDP = nil, nil, nil, ""
	}
	reports, err := s.Store.Reports(r.TransactionID)
	for i := range reports {
		reports[i].Connected = s.Connected(reports[i].User)
		reports[i].Stalled = s.stalled(reports[i])
	}
	return wire.Transaction{Request: r, Reports: reports}, err
}

// maxHistoryReports ends a page of history early, to bound its size.
const maxHistoryReports = 20_000

// History lists what the user sent and, for a supervisor, what went to its groups.
func (s *Service) History(u *directory.User, f store.Filter) (wire.History, error) {
	var supervised []string
	for _, g := range s.Directory().Groups {
		if u.Supervisor && g.Has(u.ID) {
			supervised = append(supervised, g.ID)
		}
	}
	if f.Before == 0 {
		f.Before = math.MaxInt64
	}
	stored, err := s.Store.History(u.ID, supervised, f)
	page, reports := wire.History{Transactions: []wire.Transaction{}}, 0
	for i, t := range stored {
		described, err := s.describe(u, &t)
		if err != nil {
			return page, err
		}
		page.Transactions = append(page.Transactions, described)
		if reports += len(described.Reports); i+1 == f.Limit || reports >= maxHistoryReports {
			page.Next = strconv.FormatInt(t.Seq, 10)
			break
		}
	}
	return page, err
}
