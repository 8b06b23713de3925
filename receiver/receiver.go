// Package receiver turns FLUTE sessions into files.
//
// A [Receiver] joins multicast groups or replays a capture, rebuilds each file
// on disk in bounded memory, fetches what multicast missed, and reports back. A
// file gets its name only once it is whole and verified. Unfinished work lies
// in the hidden folder .flutecast, and a later Receiver carries on with it.
package receiver

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/standin"
	"example.com/flutecast/internal/stream"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/backchannel"
	"example.com/flutecast/receiver/internal/loop"
	"example.com/flutecast/receiver/internal/meter"
	"example.com/flutecast/receiver/internal/store"
)

// DefaultMaxFileSize is the largest file that is taken unless Config says otherwise.
const DefaultMaxFileSize = 1 << 40

// Config sets up a [Receiver]. Only Dir is required, or in its place Output or Device.
type Config struct {
	Dir         string // where files land, at the path of their Content-Location
	Overwrite   bool   // also replace files that this receiver did not write
	AllowDelete bool   // let a sender delete from its trees what this receiver wrote, and nobody has changed
	MaxFileSize int64
	// Accept selects files by Content-Location. It must not call the Receiver.
	// It is also asked about the parts of a listing, whose locations start with "flutecast:listing".
	Accept func(location string) bool
	// Dialect is for Reed-Solomon senders that name none. By default it is found out.
	Dialect fec.Dialect

	// Output, in place of Dir, gets one file or stream, in order. Only verified bytes are written, so
	// a file that is not sent as a stream is first received into the system's temporary folder.
	// Run and Replay end with it, and return nil only if all was written, and synced if Output is a
	// file. A Write that is blocked when they end is left behind. MaxFileSize is no limit by default.
	Output io.Writer
	// Device is Output for the block device at this path, which must not be in use. It needs Overwrite, and Linux.
	Device string

	Interface  string // a name or an address; empty is loopback
	ReadBuffer int    // bytes of socket buffer to ask for
	NoOffload  bool   // do without UDP GRO
	Portable   bool   // one system call a datagram, as on systems other than Linux
	// Drop simulates loss: it is asked once for each datagram. It must not call the Receiver.
	Drop func() bool

	// Trust and Key are each a key file's path or its text.
	Trust string // publish only files that one of these public keys signed
	Key   string // the group key: decrypts files and authenticates reports

	Name        string       // shown beside the receiver's ID in reports
	NoRepair    bool         // make no HTTP request at all, and so no report
	RepairHosts []string     // hosts besides the sender to which an FDT may point
	RepairURLs  []string     // web servers that hold the files, at their paths under these
	HTTPClient  *http.Client // for repair and reports

	// OnFile gets each file's outcome, one call at a time. A file that was not
	// delivered may still be later. While OnFile is slow, reception waits.
	OnFile func(Result)
	// OnTree gets the outcome for links, folders and deletions, in turn with OnFile.
	OnTree func(Tree)
	// Process gets each new file after OnFile has, one call at a time, while
	// reception goes on. If the program ends first, or the error is
	// context.Canceled, the next Receiver on this folder makes the call. Any other
	// error is reported to the sender as the file's failure.
	Process func(Result) error
	Logger  *slog.Logger

	// Once ends Run when a sender's transfer is over: all its files are here, it
	// has closed its session, or it has given no sign of life for the time of
	// Silence, by default DefaultSilence. Run then returns nil only if every file
	// was delivered, and every report has left. Silence ends a stream also without Once.
	Once    bool
	Silence time.Duration
}

// Receiver receives files into one folder. Its methods are safe for concurrent use.
type Receiver struct {
	cfg      Config
	log      *slog.Logger
	listener *mcast.Listener

	// The parts take turns in the loop. Packets are handled a batch at a time,
	// while further ones wait in the listener's queue or the socket's buffer.
	loop      *loop.Loop
	sessions  *sessions
	intake    *intake
	store     *store.Store
	agent     *backchannel.Agent
	meters    *meter.Meters
	results   *resultQueue
	processor *processor
	end       context.CancelCauseFunc // of Run

	dropped                      uint64
	tickedAt, sweptAt, checkedAt time.Time
	wasHeldUp                    bool
}

// New opens and locks the folder.
func New(cfg Config) (_ *Receiver, err error) {
	output, err := openOutput(&cfg)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, output.close())
		}
	}()
	r := &Receiver{cfg: cfg, log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)), loop: loop.On(standin.Clock(cfg.Interface))}
	rules := store.Config{Dir: cfg.Dir, Overwrite: cfg.Overwrite, AllowDelete: cfg.AllowDelete, MaxFileSize: cmp.Or(cfg.MaxFileSize, DefaultMaxFileSize), Logger: r.log}
	if cfg.Trust != "" {
		if rules.Verifier, err = trust.LoadVerifier(cfg.Trust); err != nil {
			return nil, err
		}
	}
	if cfg.Key != "" {
		if rules.Key, err = trust.LoadGroupKey(cfg.Key); err != nil {
			return nil, err
		}
	}
	r.listener, err = mcast.Listen(mcast.ListenerConfig{
		Interface: cfg.Interface, ReadBuffer: cfg.ReadBuffer, NoOffload: cfg.NoOffload, Portable: cfg.Portable, Logger: r.log,
	})
	if err != nil {
		return nil, err
	}
	rules.Interface, rules.Handovers = r.listener.Interface(), cfg.Process != nil
	if r.store, err = store.Open(rules, r.loop); err != nil {
		return nil, errors.Join(err, r.listener.Close())
	}
	r.agent = backchannel.New(backchannel.Config{
		ID: r.store.ID(), Name: cfg.Name, Interface: rules.Interface, Off: cfg.NoRepair, RepairHosts: cfg.RepairHosts, RepairURLs: cfg.RepairURLs,
		HTTP: cfg.HTTPClient, Key: rules.Key, Logger: r.log, Lagging: r.listener.Behind,
	}, r.loop)
	r.meters = meter.New(meter.Config{ID: r.store.ID(), Name: cfg.Name, Key: rules.Key, Listener: r.listener, Stored: r.store.Steps})
	r.results = &resultQueue{loop: r.loop, onFile: cfg.OnFile, onTree: cfg.OnTree}
	r.processor = &processor{loop: r.loop, store: r.store, process: cfg.Process}
	r.intake = &intake{
		accept: cfg.Accept, dialect: cfg.Dialect, log: r.log, loop: r.loop, store: r.store, agent: r.agent, results: r.results, processor: r.processor,
		pool: assemble.NewPool(r.store.Work(), 0), objects: map[string][]*object{}, postponed: postponements{},
		drafts: make(chan struct{}, maxDrafts), fillings: make(chan struct{}, maxFillings),
	}
	r.intake.output, r.intake.streams = output, &streams{
		in: r.intake, ctx: context.Background(), silence: cmp.Or(cfg.Silence, DefaultSilence), limit: rules.MaxFileSize,
		live: map[stream.ID]*inflow{}, ended: map[stream.ID]struct{}{},
	}
	var once *ending
	if cfg.Once {
		once = &ending{silence: cmp.Or(cfg.Silence, DefaultSilence)}
	}
	r.sessions = newSessions(r.intake, once)
	return r, nil
}

// ID returns the random name by which senders know this receiver. It stays with
// the folder, but a copy of that, or a clone of the machine, gets its own.
func (r *Receiver) ID() string { return r.store.ID() }

// Close releases the sockets and the folder. Call it after Run or Replay has returned.
func (r *Receiver) Close() error {
	r.loop.Enter()
	r.loop.Stop()
	r.loop.Leave()
	r.agent.Close()
	r.meters.Close()
	return errors.Join(r.listener.Close(), r.store.Close(), r.intake.output.close())
}
