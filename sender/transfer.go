package sender

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
	"example.com/flutecast/sender/internal/session"
	"example.com/flutecast/sender/internal/tree"
)

// Transfer is what [Sender.Send] sends. Only Paths is required.
type Transfer struct {
	// Paths are files and folders. A folder arrives under its own name, and
	// "FOLDER/." stands for its contents alone. "-" is Stdin, which is read to its end first.
	// A block device arrives as a file.
	Paths []string
	Stdin io.Reader
	Name  string // at the receivers, of the one path

	// Stream sends the one path, which is "-", a file or a block device, in pieces as it is read.
	// Receivers verify and write each piece in turn, and under Config.WaitFor the slowest sets the pace.
	// One that stalls, or has not shown up, is waited for during Patience. Only those that
	// take the stream from its start get it. A Read that is blocked when Send returns is left behind.
	Stream bool

	// Exclude leaves out what matches one of these patterns, which are those of rsync's --exclude.
	Exclude []string
	// Archive also carries permissions, modification times, symbolic links and empty folders.
	Archive bool
	// Delete has receivers that allow it remove what they wrote into these folders, and is no longer there.
	// It and Archive add a listing, which [Receiver] counts as one more file.
	Delete bool

	BaseURL   string // starts each Content-Location; file:/// by default
	MirrorURL string // of a web server that has the files too

	Rounds   int           // times to send everything: 0 means 1, and flute.Forever is a carousel
	Interval time.Duration // least time between the starts of a file's rounds
	// Patience is how long to serve repair, after the last round, while no receiver
	// makes progress. 0 is 30 s with Config.WaitFor and 10 s without; a negative value is for ever.
	Patience time.Duration
	// Downtime is how long to wait while nothing can be sent, as when the link is down. 0 is
	// a minute, and a negative value for ever. Before the first packet, any limit is at most 10 s.
	Downtime time.Duration

	// OnFile is called, one call at a time, when a file's first round has left or it has failed.
	OnFile func(Result)
}

// Result is one file's outcome at the sender.
type Result struct {
	Path string // on this machine
	flute.File
	Skipped bool  // no receiver lacked it, so it was only described
	Err     error // if set, only Location is, and Path during the first round
}

// Summary is a transfer's outcome.
type Summary struct {
	Sent, Failed int   // files; one that is sent may not have been received
	Skipped      int   // of Sent, those that no receiver lacked
	Bytes        int64 // in the files sent
	Stats
	Elapsed   time.Duration
	Receivers []Receiver // those that reported
}

// transfer is one call of Send.
type transfer struct {
	*Sender
	Transfer
	inputs *tree.Inputs
	stream *streaming    // with Transfer.Stream
	room   chan struct{} // a file has been sent
	rolled chan struct{} // closed when the roll call is over

	surveys    bool // receivers may be asked what they lack
	unanswered sync.Once

	shortSince  time.Time // feed's; when descriptors ran out
	usefulBytes int64     // linger's; sent while a receiver could still take them

	filesMu sync.Mutex
	queued  map[string]Result // by location, until their first round is over
	summary Summary
}

// Send sends files and trees, serves their repair, and closes the session. It
// returns nil only if every file was sent, and Config.WaitFor receivers confirmed
// them all. The summary holds also after an error; it is zero if the paths cannot
// be sent at all. A Sender can Send once, in place of Add and Run.
func (s *Sender) Send(ctx context.Context, what Transfer) (Summary, error) {
	if what.Stream {
		return s.sendStream(ctx, what)
	}
	t, err := s.begin(ctx, what)
	if err != nil {
		return Summary{}, err
	}
	defer t.inputs.Close()
	start := time.Now()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var tasks sync.WaitGroup
	tasks.Go(func() {
		defer close(t.rolled)
		if err := t.callRoll(ctx); err != nil {
			stop(err)
		}
	})
	tasks.Go(func() {
		if err := t.conduct(ctx); err != nil {
			stop(err)
		}
	})
	if err = s.Run(ctx); ctx.Err() != nil {
		err = context.Cause(ctx)
	} else if err == nil && t.closesEarly() {
		err = t.linger(ctx)
	}
	stop(nil)
	if s.service != nil {
		s.service.close()
	}
	tasks.Wait()
	if errors.Is(err, context.Canceled) && s.steering != nil {
		t.sayGoodbye(ctx)
	}
	if err == nil { // they did not need the rest of the repair symbols
		for _, location := range slices.Sorted(maps.Keys(t.queued)) {
			t.finished(t.queued[location])
		}
	}
	t.summary.Stats, t.summary.Elapsed, t.summary.Receivers = s.Stats(), time.Since(start), s.Receivers()
	if n := s.tally.Counts().Strangers; n > 0 {
		s.log.Warn("receivers without the group key were not counted", "receivers", n)
	}
	return t.summary, t.verdict(err)
}

// sayGoodbye closes the session of an interrupted transfer, so that receivers need not wait out its silence.
func (t *transfer) sayGoodbye(ctx context.Context) {
	const longest = 250 * time.Millisecond
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), longest)
	defer cancel()
	t.SetRate(cmp.Or(t.pacer.Rate(), RateMax))
	t.session.Abandon()
	_ = t.Run(ctx) // the silence tells them too
}

// conduct feeds the session, and ends it.
func (t *transfer) conduct(ctx context.Context) error {
	if err := t.queueListing(ctx, t.feed(ctx)); err != nil {
		return err
	}
	if t.service == nil {
		t.Finish()
		return nil
	}
	<-t.rolled // so that only one reads the tally's changes
	if err := t.linger(ctx); err != nil || ctx.Err() != nil {
		return err
	}
	t.SetRate(cmp.Or(t.pacer.Rate(), RateMax)) // nobody is waited for any more
	t.session.Abandon()
	return nil
}

func (s *Sender) begin(ctx context.Context, what Transfer) (*transfer, error) {
	if what.Name != "" && len(what.Paths) > 1 {
		return nil, errors.New("sender: Name can rename only one path")
	}
	if what.Rounds < flute.Forever {
		return nil, errors.New("sender: Rounds is negative, and not flute.Forever")
	}
	if what.Stdin == nil && slices.Contains(what.Paths, tree.Stdin) {
		return nil, errors.New(`sender: the path "-" needs Stdin`)
	}
	if err := checkBase(what.BaseURL); err != nil {
		return nil, err
	}
	inputs, err := tree.Find(ctx, what.Paths, tree.Options{
		Name: what.Name, Stdin: what.Stdin, Exclude: what.Exclude, Archive: what.Archive, Delete: what.Delete, Logger: s.log,
	})
	if err != nil {
		return nil, err
	}
	what.Rounds = cmp.Or(what.Rounds, 1)
	t := &transfer{Sender: s, Transfer: what, inputs: inputs, room: make(chan struct{}, 1), rolled: make(chan struct{}), queued: map[string]Result{}}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.added || s.running != nil || !s.transfer.CompareAndSwap(nil, t) {
		inputs.Close()
		return nil, errors.New("sender: Send needs a new Sender")
	}
	t.surveys = t.openSurvey()
	repairs := s.service != nil
	return t, s.session.Begin(t.withListing(session.Transfer{Files: inputs.Files, Forget: !repairs, Beacon: repairs, Archive: repairs && what.Rounds == 1, Downtime: t.downtime()}))
}

func (t *transfer) onEvent(e flute.Event) {
	if (e.Kind == flute.Failed || e.Kind == flute.RoundSent && e.Round == 1) && !listing.IsPart(e.Location) {
		t.filesMu.Lock()
		f, first := t.queued[e.Location]
		delete(t.queued, e.Location)
		if !first { // it was counted after its first round
			t.summary.Sent--
		}
		t.filesMu.Unlock()
		if f.Unhashed() && e.Err == nil {
			f.File, _, _ = t.session.Lookup(e.Location)
		}
		f.Location, f.Err = e.Location, e.Err
		t.finished(f)
	}
	if e.Kind != flute.Started {
		select {
		case t.room <- struct{}{}:
		default:
		}
	}
}

func (t *transfer) finished(f Result) {
	t.inputs.Lister.Finished(f.Location, f.Err)
	t.filesMu.Lock()
	defer t.filesMu.Unlock()
	if f.Err != nil {
		t.summary.Failed++
	} else {
		t.summary.Sent++
		if t.summary.Bytes += f.ContentLength; f.Skipped {
			t.summary.Skipped++
		}
	}
	if t.OnFile != nil {
		t.OnFile(f)
	}
}

func (t *transfer) verdict(err error) error {
	s, interrupted := &t.summary, errors.Is(err, context.Canceled)
	files := max(t.inputs.Files, s.Sent+len(t.queued)) // a shortage of descriptors may have cut the count short
	switch {
	case err != nil && !interrupted:
		return err
	case s.Failed > 0:
		return fmt.Errorf("%d of %d files could not be sent", s.Failed, s.Failed+s.Sent)
	case interrupted && s.Sent < files:
		return fmt.Errorf("interrupted after %d of %d files%.0w", s.Sent, files, context.Canceled)
	}
	return t.shortfall()
}
