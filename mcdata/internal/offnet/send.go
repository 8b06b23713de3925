package offnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/wire"
)

const (
	// gathering is the least time that a group of unknown members gets to answer.
	gathering = time.Second
	// opening is how long an urgent request keeps the way clear once it has crossed the link.
	opening = 2 * spacing
	// wayPatience is how long it does so for a client that receives its file, and is not heard.
	// That client's reports cannot be relied on to cross a link that has filled up again.
	wayPatience       = 6 * heartbeat
	defaultAnswerWait = 10 * time.Second
	maxRecipients     = 4096
	// A recipient is given up once it has had both this many rounds and this long.
	maxRounds = 20
	minEffort = 30 * time.Second
)

// Sending is a request and how to send it.
type Sending struct {
	Request wire.Request
	// File is the content of an FD request.
	File File
	// AnswerWait bounds the wait for responses and dispositions. Zero means 10 s.
	AnswerWait time.Duration
	// Valid, if set, is called once the request has passed its checks. The request does not wait for it.
	Valid func()
	// OnReport, if set, sees each new report.
	OnReport func(wire.Report)
}

type recipient struct {
	wire.Report
	heard, accepted time.Time
	firstRound      int64
}

type sending struct {
	Sending
	carousel   *carousel // nil for short data
	start      time.Time
	answered   time.Time // when the first report came
	named      bool      // the recipients are known beforehand
	recipients map[string]*recipient
	news       map[string]wire.Status // reports that are not yet confirmed to their clients
}

// Send repeats a request, and sends its file, until its recipients have
// reported. It returns the request as sent and each one's last report, also with an error.
func Send(ctx context.Context, c Config, what Sending) (wire.Transaction, error) {
	s := &sending{Sending: what, recipients: map[string]*recipient{}, news: map[string]wire.Status{}}
	err := s.send(ctx, c)
	t := wire.Transaction{Request: s.Request}
	for _, user := range slices.Sorted(maps.Keys(s.recipients)) {
		t.Reports = append(t.Reports, s.recipients[user].Report)
	}
	return t, err
}

func (s *sending) send(ctx context.Context, c Config) (err error) {
	r, dscp := &s.Request, 0
	r.GroupEmergency, r.GroupImminentPeril, r.Accepted = false, false, false // only a server sets these
	if r.From = c.User; r.Urgency() > wire.Normal {
		dscp = dscpUrgent
	}
	link, err := openLink(c, dscp)
	if err != nil {
		return err
	}
	defer link.close()
	if r.Urgency() > wire.Normal {
		s.clearWay(link) // the queues drain while the file is prepared
	}
	if r.Kind.IsFile() {
		if s.carousel, err = newCarousel(c, s.File, r, dscp); err != nil {
			return err
		}
		defer s.carousel.close()
	}
	if err := Validate(r); err != nil {
		return err
	}
	for _, user := range append([]string{r.To}, r.Members...) {
		if user != "" && user != r.From {
			s.named = true
			s.recipients[user] = &recipient{Report: wire.Report{TransactionID: r.TransactionID, User: user, Status: wire.Pending}}
		}
	}
	s.start = time.Now()
	r.Time = s.start.UTC()
	datagrams, err := link.sealer.seal(signal{Request: r})
	if err != nil {
		return err
	}
	if s.Valid != nil {
		var valid sync.WaitGroup
		valid.Go(s.Valid)
		defer valid.Wait()
	}
	s.enclose(link)
	return s.repeat(ctx, link, datagrams)
}

// enclose sends a copy of the request with its file in it. It is best effort: a
// client that misses a part hears the next copy, and joins the FLUTE session.
func (s *sending) enclose(link *link) {
	if content := s.File.enclosure(&s.Request); content != nil {
		if datagrams, err := link.sealer.seal(signal{Request: &s.Request, File: content}); err == nil {
			_ = link.writeTogether(datagrams)
		}
	}
}

// crossed returns when the request is known, or else taken, to have crossed the link.
func (s *sending) crossed() time.Time {
	if s.Request.Urgency() == wire.Normal {
		return s.start
	}
	if limit := s.start.Add(gathering); s.answered.IsZero() || s.answered.After(limit) {
		return limit
	}
	return s.answered
}

func (s *sending) repeat(ctx context.Context, link *link, datagrams [][]byte) error {
	tick := time.NewTicker(spacing / 2)
	defer tick.Stop()
	defer s.confirm(link)
	var due, wayDue time.Time
	left := s.start // when a copy last did
	for copies := 0; ; {
		now := time.Now()
		if s.needsWay(now) && !now.Before(wayDue) {
			wayDue = now.Add(spacing/2 - time.Millisecond)
			s.clearWay(link)
		}
		if !now.Before(due) {
			err := link.write(datagrams)
			if _, passing := errors.AsType[*mcast.Outage](err); err != nil && (!passing || now.Sub(left) > silence) {
				return err
			} else if err == nil {
				copies, left = copies+1, now
			}
			if due = now.Add(heartbeat); copies < burstCopies || now.Before(s.crossed().Add(opening)) {
				due = now.Add(spacing - time.Millisecond) // just ahead of a tick
			}
		}
		if done, err := s.step(now, copies >= burstCopies && !now.Before(s.crossed())); done && copies > 0 || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-tick.C:
			s.confirm(link)
		case m := <-link.signals:
			switch {
			case m.Report != nil && m.Report.TransactionID == s.Request.TransactionID && m.Report.Validate(s.Request.Kind) == nil:
				s.hear(*m.Report)
			case m.Way != nil && s.carousel != nil && m.Way.Urgency > s.Request.Urgency() && time.Since(m.Way.Time).Abs() < freshFor:
				s.carousel.yield(time.Now())
			}
		}
	}
}

// confirm is best effort: a client that misses it only sends more copies.
func (s *sending) confirm(link *link) {
	if len(s.news) == 0 {
		return
	}
	if datagrams, err := link.sealer.seal(signal{Heard: &heard{s.Request.TransactionID, s.news}}); err == nil {
		_ = link.write(datagrams)
	}
	clear(s.news)
}

func (s *sending) clearWay(link *link) {
	if datagrams, err := link.sealer.seal(signal{Way: &way{s.Request.Urgency(), time.Now().UTC()}}); err == nil {
		_ = link.write(slices.Repeat(datagrams, wayCopies)) // the request reports a link that is down
	}
}

// needsWay reports whether less urgent files should slow down: while an urgent
// request may not have reached everyone, and while a client that is still heard receives its file.
func (s *sending) needsWay(now time.Time) bool {
	if s.Request.Urgency() == wire.Normal {
		return false
	}
	for _, to := range s.recipients {
		if s.carousel != nil && to.Status == wire.Accepted && now.Sub(to.heard) < wayPatience {
			return true
		}
	}
	return now.Before(s.crossed().Add(opening))
}

// stage orders statuses, since the repeats of two reports may cross.
func stage(s wire.Status) int {
	return slices.Index([]wire.Status{wire.Pending, wire.Accepted, wire.Failed, wire.Rejected, wire.Delivered, wire.Read, wire.Completed}, s)
}

func (s *sending) hear(report wire.Report) {
	to := s.recipients[report.User]
	if to == nil {
		if s.named || len(s.recipients) >= maxRecipients {
			return
		}
		to = &recipient{}
		s.recipients[report.User] = to
	}
	s.answered = cmp.Or(s.answered, time.Now())
	if to.heard = time.Now(); report.Status != wire.Accepted || to.Status != wire.Accepted {
		s.news[report.User] = report.Status
	}
	advances := stage(report.Status) > stage(to.Status)
	// An acceptance with a reason comes from a client that waits for its turn.
	if report.Status == wire.Accepted && s.carousel != nil && (advances || report.Reason != "") {
		to.accepted, to.firstRound = to.heard, s.carousel.rounds.Load()
	}
	if advances {
		s.update(to, report)
	}
}

func (s *sending) update(to *recipient, report wire.Report) {
	// The time is the sender's, since clocks may differ.
	report.Time = time.Now().UTC()
	if to.Report = report; s.OnReport != nil {
		s.OnReport(report)
	}
}

// step starts the file when its time has come, and reports whether there is nothing left to wait for.
func (s *sending) step(now time.Time, burstOver bool) (done bool, err error) {
	var receiving, unsettled, silent int
	for _, to := range s.recipients {
		switch {
		case to.Status == wire.Accepted && s.carousel != nil:
			if s.stillReceiving(to, now) {
				receiving++
			}
		case to.Status == wire.Pending:
			silent++
		case !to.Status.Settles(s.Request.Disposition):
			unsettled++
		}
	}
	elapsed := now.Sub(s.start)
	gathered := s.named && silent == 0 || elapsed >= gathering
	if s.carousel != nil {
		if s.carousel.recover(now); receiving == 0 {
			s.carousel.pause()
		}
	}
	switch {
	case receiving > 0 && (gathered || elapsed >= s.headStart()):
		return false, s.carousel.keepRunning()
	case s.carousel == nil && s.Request.Disposition == "": // only a refusal would be reported
		return burstOver, nil
	case receiving > 0 || !gathered:
		return false, nil
	}
	return len(s.recipients) > 0 && silent+unsettled == 0 || elapsed >= cmp.Or(s.AnswerWait, defaultAnswerWait), nil
}

// headStart is how long clients get to accept before the file starts. One that
// is later needs another round, which costs little if the file is small.
func (s *sending) headStart() time.Duration {
	switch {
	case s.Request.Content.Size <= protocol.SmallSize:
		return 0
	case s.Request.Urgency() > wire.Normal:
		return 2 * spacing
	}
	return gathering
}

func (s *sending) stillReceiving(to *recipient, now time.Time) bool {
	failure := to.Report
	switch rounds := s.carousel.rounds.Load() - to.firstRound; {
	case now.Sub(to.heard) > silence:
		failure.Reason = fmt.Sprintf("not heard for %s", silence)
	case rounds > maxRounds && now.Sub(to.accepted) > minEffort:
		failure.Reason = fmt.Sprintf("not complete after %d rounds", rounds)
	default:
		return true
	}
	failure.Status = wire.Failed
	s.update(to, failure)
	return false
}
