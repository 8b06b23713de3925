//go:build linux

// Soak runs a server and its receivers under mixed load, on a closed network of its own.
// It adds packet loss, kill -9, full disks, descriptor shortages, outages and address
// changes, edits and removes files at both ends, and checks that
//
//   - every acknowledged file reached every receiver,
//   - no receiver ever showed a wrong file, and the server never counted one too many, and
//   - memory, goroutines, descriptors and databases were no larger at the end than in the middle.
//
// Nothing is killed in the second half of the run: a new process would hide a leak.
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
	killGap  = flag.Duration("kill-every", 10*time.Second, "time between kills")
	faultGap = flag.Duration("fault-every", 6*time.Second, "mean time between the other faults")
	long     = flag.Bool("long", false, "make 1,000 kills, within a load of 8 minutes unless -duration is given")
	patience = flag.Duration("patience", 3*time.Minute, "how long deliveries, and then the clearing of stored files, may take after the load")
)

func main() {
	flag.Parse()
	log.SetFlags(log.Ltime)
	if *hosts < 1 || *hosts > 200 || *killGap <= 0 || *faultGap <= 0 || *loss < 0 || *loss > 99 {
		log.Fatal("-hosts must be 1 to 200, -loss 0 to 99, and -kill-every and -fault-every above 0")
	}
	if *long {
		_ = flag.Set("duration", "8m") // it is valid
		flag.Parse()
		*killGap = *duration / 2 / 1000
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
		if err := command("", "go", "build", "-o", *binary, "example.com/flutecast/cmd/flutecast"); err != nil {
			return err
		}
	}
	unshare, err := exec.LookPath("unshare")
	if err != nil {
		return err
	}
	args := []string{unshare, "--net", "--mount"}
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
	if err == nil {
		err = s.run(ctx)
	}
	if err = errors.Join(err, s.close()); err != nil {
		s.keepDisks()
		return err
	}
	log.Print("PASS: ", s.summary())
	return s.removeAll()
}

func (s *site) run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go s.followNotifications(ctx)
	plateau := make(chan error, 1)
	go func() { plateau <- s.checkPlateau(ctx) }()
	log.Printf("loading for %v", *duration)
	if err := s.load(ctx); err != nil {
		log.Print(s.summary())
		return err
	}
	log.Print("all delivered; waiting for the stored files to go")
	return errors.Join(<-plateau, s.awaitClearing(ctx), s.faults.err())
}

// load offers files and causes faults, and then waits for every delivery.
func (s *site) load(ctx context.Context) error {
	var running sync.WaitGroup
	repeat := func(meanGap time.Duration, step func(context.Context, *rand.Rand)) {
		random := rand.New(rand.NewPCG(*seed, s.serial.Add(1)))
		running.Go(func() {
			active, cancel := context.WithTimeout(ctx, *duration) // a step that has begun may finish
			defer cancel()
			for pause(active, time.Duration(random.Int64N(int64(2*meanGap)))) {
				step(ctx, random)
			}
		})
	}
	repeat(time.Second, s.whenServing(s.push))
	repeat(2*time.Second, s.whenServing(s.pull))
	repeat(5*time.Second, s.whenServing(s.turnCarousel))
	repeat(4*time.Second, s.whenServing(s.sendToGroup))
	repeat(5*time.Second, s.whenServing(s.churn))
	repeat(*faultGap, s.trouble)
	running.Go(func() { s.kill(ctx, int(*duration/2 / *killGap), *duration/2) })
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

// whenServing holds a step back while the server is down, so that the kills meet acknowledged files.
func (s *site) whenServing(step func(context.Context, *rand.Rand)) func(context.Context, *rand.Rand) {
	return func(ctx context.Context, random *rand.Rand) {
		for server := s.processes[0]; server.pid() == 0 || !server.started(); {
			if !pause(ctx, 50*time.Millisecond) {
				return
			}
		}
		step(ctx, random)
	}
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
