//go:build linux

// Soak runs a server and its receivers under mixed load, packet loss and
// kill -9, on a closed network of its own, and then checks that
//
//   - every acknowledged file reached every receiver,
//   - no receiver ever showed a wrong file, and
//   - goroutines, descriptors, memory and disk came back to where they began.
//
// Nothing is killed in the last third of the run: a new process would hide a leak.
// It needs ip, nft, nsenter and unshare, and root or user namespaces.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

const insideVariable = "FLUTECAST_SOAK_INSIDE"

var (
	duration = flag.Duration("duration", 20*time.Minute, "how long the load lasts")
	binary   = flag.String("binary", "", "the flutecast `program` to run (default: build it)")
	seed     = flag.Uint64("seed", 1, "seed for sizes, pauses and kills")
	loss     = flag.Int("loss", 5, "`percent` of UDP packets that each host loses")
	hosts    = flag.Int("hosts", 3, "receiving hosts; each runs mcdata listen, and recv for each session")
	killGap  = flag.Duration("kill-every", 10*time.Second, "mean time between kills")
	// An idle Go process collects every two minutes, and needs two rounds to empty its pools.
	patience = flag.Duration("patience", 7*time.Minute, "how long deliveries, and then resources, may take to settle")
)

func main() {
	flag.Parse()
	log.SetFlags(log.Ltime)
	if *hosts < 1 || *hosts > 200 || *killGap <= 0 || *loss < 0 || *loss > 99 {
		log.Fatal("-hosts must be 1 to 200, -loss 0 to 99, and -kill-every above 0")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	run := enterNamespace
	if os.Getenv(insideVariable) != "" {
		run = soak
	}
	err := run(ctx)
	stop()
	if err != nil {
		log.Fatal("FAIL: ", err)
	}
}

// enterNamespace runs this program again, where no packet can leave the machine.
func enterNamespace(context.Context) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "flutecast-soak")
	if err != nil {
		return err
	}
	if *binary == "" {
		*binary = filepath.Join(dir, "flutecast")
		if err := command("go", "build", "-o", *binary, "example.com/flutecast/cmd/flutecast"); err != nil {
			return err
		}
	}
	unshare, err := exec.LookPath("unshare")
	if err != nil {
		return err
	}
	args := []string{unshare, "--net"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-root-user")
	}
	args = append(append(args, self, "-binary", *binary), os.Args[1:]...)
	return syscall.Exec(unshare, args, append(os.Environ(), insideVariable+"="+dir))
}

func soak(ctx context.Context) error {
	dir := os.Getenv(insideVariable)
	log.Printf("working in %s, which stays if the soak fails", dir)
	s, err := newSite(ctx, dir)
	defer func() { _ = s.close() }() // after a failure that has its own error
	if err != nil {
		return err
	}
	before, err := s.baseline(ctx)
	if err != nil {
		return err
	}
	log.Printf("loading for %v", *duration)
	if err := s.load(ctx); err != nil {
		return err
	}
	if err := errors.Join(s.settle(ctx, before), s.close()); err != nil {
		return err
	}
	log.Print("PASS: ", s.summary())
	return os.RemoveAll(dir)
}

// load offers files and kills processes, and then waits for every delivery.
func (s *site) load(ctx context.Context) error {
	var running sync.WaitGroup
	repeat := func(period, meanGap time.Duration, step func(context.Context, *rand.Rand)) {
		random := rand.New(rand.NewPCG(*seed, s.serial.Add(1)))
		running.Go(func() {
			active, cancel := context.WithTimeout(ctx, period) // a step that has begun may finish
			defer cancel()
			for pause(active, time.Duration(random.Int64N(int64(2*meanGap)))) {
				step(ctx, random)
			}
		})
	}
	repeat(*duration, time.Second, s.push)
	repeat(*duration, 2*time.Second, s.pull)
	repeat(*duration, 5*time.Second, s.turnCarousel)
	repeat(*duration, 4*time.Second, s.sendToGroup)
	repeat(*duration*2/3, *killGap, s.killOne)
	loaded := make(chan struct{})
	go func() { running.Wait(); close(loaded) }()

	deadline, report := time.Now().Add(*duration+*patience), time.Now()
	for pause(ctx, time.Second) {
		finished := isClosed(loaded)
		waiting := s.ledger.audit(ctx)
		if err := s.faults.err(); err != nil {
			return err
		}
		if finished && len(waiting) == 0 {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%d acknowledged files were not delivered or not withdrawn: %v", len(waiting), waiting[:min(len(waiting), 20)])
		}
		if time.Since(report) > time.Minute {
			report = time.Now()
			log.Printf("%s; %d under way", s.summary(), len(waiting))
		}
	}
	return ctx.Err()
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// pause reports whether ctx outlasted it.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// faults collects what must never happen.
type faults struct {
	mu   sync.Mutex
	list []error
}

func (f *faults) add(format string, args ...any) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.list = append(f.list, fmt.Errorf(format, args...))
}

func (f *faults) err() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return errors.Join(f.list...)
}
