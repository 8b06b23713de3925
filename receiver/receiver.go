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
	"log/slog"
	"net/http"
	"sync"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/receiver/internal/fetch"
	"example.com/flutecast/receiver/internal/folder"
)

// DefaultMaxFileSize is the largest file that is taken unless Config says otherwise.
const DefaultMaxFileSize = 1 << 40

// Config sets up a [Receiver]. Only Dir is required.
type Config struct {
	Dir         string // where files land, at the path of their Content-Location
	Overwrite   bool   // also replace files that this receiver did not write
	MaxFileSize int64
	// Accept selects files by Content-Location. It must not call the Receiver.
	Accept func(location string) bool
	// Dialect is for Reed-Solomon senders that name none. By default it is found out.
	Dialect fec.Dialect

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
	Logger *slog.Logger
}

// Receiver receives files into one folder. Its methods are safe for concurrent use.
type Receiver struct {
	cfg      Config
	log      *slog.Logger
	folder   *folder.Folder
	verifier *trust.Verifier
	key      *trust.GroupKey
	client   *fetch.Client

	// mu is the engine's lock. Packets are handled a batch at a time under it,
	// while further ones wait in the listener's queue or the socket's buffer.
	mu            sync.Mutex
	now           time.Time
	listener      *mcast.Listener
	machine       *flute.Receiver
	pool          *assemble.Pool
	subscriptions []*subscription
	origins       map[flute.Channel]*origin
	objects       map[string][]*object // unfinished, by path
	live          int
	sequence      uint64
	leftovers     map[string][]string      // work files of no live object, by path label
	unbound       []*object                // lost their description since the last tick
	postponed     map[string]*postponement // by path
	stats         Stats
	tickedAt      time.Time
	sweptAt       time.Time
	state         runState
	replaying     bool

	network context.Context // of repair requests
	stop    context.CancelFunc
	tasks   sync.WaitGroup

	fetches  fetchQueue
	finisher finisher
	results  resultQueue
}

type runState uint8

const (
	created runState = iota
	running
	stopped
)

// New opens and locks the folder.
func New(cfg Config) (_ *Receiver, err error) {
	if cfg.Dir == "" {
		return nil, errors.New("receiver: Config.Dir is empty")
	}
	cfg.MaxFileSize = cmp.Or(cfg.MaxFileSize, DefaultMaxFileSize)
	r := &Receiver{
		cfg: cfg, log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)), now: time.Now(),
		origins: map[flute.Channel]*origin{}, objects: map[string][]*object{}, leftovers: map[string][]string{},
		postponed: map[string]*postponement{},
	}
	if cfg.Trust != "" {
		if r.verifier, err = trust.LoadVerifier(cfg.Trust); err != nil {
			return nil, err
		}
	}
	if cfg.Key != "" {
		if r.key, err = trust.LoadGroupKey(cfg.Key); err != nil {
			return nil, err
		}
	}
	r.listener, err = mcast.Listen(mcast.ListenerConfig{
		Interface: cfg.Interface, ReadBuffer: cfg.ReadBuffer, NoOffload: cfg.NoOffload, Portable: cfg.Portable, Logger: r.log,
	})
	if err != nil {
		return nil, err
	}
	if r.folder, err = folder.Open(cfg.Dir); err != nil {
		return nil, errors.Join(err, r.listener.Close())
	}
	names, err := r.folder.Leftovers()
	if err != nil {
		return nil, errors.Join(err, r.listener.Close(), r.folder.Close())
	}
	for name := range names {
		r.keepLeftover(name)
	}
	r.pool = assemble.NewPool(r.folder.Work, 0)
	r.machine = flute.NewReceiver(flute.ReceiverConfig{Accept: r.subscribed, Open: r.open})
	r.client = fetch.New(fetch.Config{HTTP: cfg.HTTPClient, Key: r.key, Logger: r.log})
	r.network, r.stop = context.WithCancel(context.Background())
	r.finisher.room = sync.NewCond(&r.mu)
	return r, nil
}

// ID returns the random name by which senders know this receiver. It stays with the folder.
func (r *Receiver) ID() string { return r.folder.ID }

// Close releases the sockets and the folder. Call it after Run or Replay has returned.
func (r *Receiver) Close() error {
	r.mu.Lock()
	r.state = stopped
	r.mu.Unlock()
	r.stop()
	r.client.Close()
	return errors.Join(r.listener.Close(), r.folder.Close())
}

// enter locks the engine, and moves its clock on unless a capture sets that.
func (r *Receiver) enter() {
	r.mu.Lock()
	if !r.replaying {
		r.setTime(time.Now())
	}
}

func (r *Receiver) setTime(now time.Time) {
	r.now = now
	r.pool.SetTime(now)
}

// after calls f under the lock after a while, unless the Receiver has stopped by then.
func (r *Receiver) after(d time.Duration, f func()) {
	time.AfterFunc(d, func() { r.whileRunning(f) })
}

func (r *Receiver) whileRunning(f func()) {
	r.enter()
	defer r.mu.Unlock()
	if r.state == running {
		f()
	}
}
