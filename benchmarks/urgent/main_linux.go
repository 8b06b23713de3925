package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/benchmarks/internal/payload"
)

const (
	linkRate = 100_000_000
	fileSize = 50_000
	bulkSize = 64 << 20
	target   = 250 * time.Millisecond
	// pause lets the large files get back to their full rate between emergencies.
	pause = 300 * time.Millisecond
	// leastLoad is the share of a link that the large files must take for a run to count.
	leastLoad = 0.4
)

type options struct {
	binary, dir     string
	members, rounds int
	bulkSenders     int
	verbose         bool
}

func main() {
	var o options
	flag.StringVar(&o.binary, "binary", "./flutecast", "the flutecast command")
	flag.StringVar(&o.dir, "dir", "", "where the files go (default memory, if there is room)")
	flag.IntVar(&o.members, "members", 20, "of the group, besides the sender")
	flag.IntVar(&o.rounds, "rounds", 200, "emergency files to send, and as many messages")
	flag.IntVar(&o.bulkSenders, "bulk-senders", 1, "off-network: 1 fills every link, and 2 offer each twice what it carries")
	flag.BoolVar(&o.verbose, "v", false, "print each round")
	names := flag.String("paths", "group,partner,off-network", "what to measure")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	var failures error
	for name := range strings.SplitSeq(*names, ",") {
		if err := run(ctx, o, name); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", name, err))
		}
	}
	if stop(); failures != nil {
		log.Fatal(failures)
	}
}

func run(ctx context.Context, o options, name string) error {
	prepare := map[string]func(*site) (path, error){"group": groupPath, "partner": partnerPath, "off-network": offNetworkPath}[name]
	if prepare == nil || o.members < 10 || o.rounds < 1 || o.bulkSenders < 1 || o.bulkSenders > 2 {
		return errors.New("needs a known path, at least 10 members, a round, and 1 or 2 bulk senders")
	}
	s, err := newSite(ctx, o)
	if err != nil {
		return err
	}
	defer s.close()
	p, err := prepare(s)
	if err != nil {
		return err
	}
	for began, before := time.Now(), p.load(); p.load()-before < linkRate/8 && time.Since(began) < patience; {
		time.Sleep(pause) // until the queues are full
	}

	var files, messages []time.Duration
	var idle time.Duration
	var carried int64
	for round := range o.rounds {
		id := fmt.Sprint("urgent-", round)
		file := filepath.Join(s.dir, id)
		if err := payload.Write(file, fileSize, uint64(round)); err != nil {
			return err
		}
		for _, kind := range []struct {
			times *[]time.Duration
			args  []string
		}{{&messages, []string{"message", id + "-text"}}, {&files, []string{"send", file}}} {
			took, err := s.time(p, filepath.Base(kind.args[1]), kind.args)
			if err != nil {
				return fmt.Errorf("round %d: %w", round, err)
			}
			if *kind.times = append(*kind.times, took); p.messagesClear && kind.times == &messages {
				time.Sleep(pause)
			}
		}
		if err := s.verify(p, file); err != nil {
			return err
		}
		if o.verbose {
			fmt.Printf("round %d: message %v, file %v\n", round, messages[round].Round(time.Millisecond), files[round].Round(time.Millisecond))
		}
		// The load is measured just before the next round.
		time.Sleep(pause * 3 / 4)
		began, before := time.Now(), p.load()
		time.Sleep(pause / 4)
		idle, carried = idle+time.Since(began), carried+p.load()-before
	}
	load := float64(carried) * 8 / idle.Seconds() / linkRate
	fmt.Printf("%s: %d live recipients, link %.0f%% full before each round\n", name, len(p.live), 100*load)
	err = errors.Join(report("message", messages), report("50 kB file", files))
	if load < leastLoad {
		err = errors.Join(err, errors.New("the large files did not load the link"))
	}
	return err
}

// report prints the times until the last live recipient had it.
func report(what string, times []time.Duration) error {
	slices.Sort(times)
	at := func(share float64) time.Duration {
		return times[int(math.Ceil(share*float64(len(times))))-1].Round(time.Millisecond)
	}
	fmt.Printf("  %-10s  median %v, 90th percentile %v, 99th %v, longest %v, of %d\n", what, at(0.5), at(0.9), at(0.99), at(1), len(times))
	if at(0.99) > target {
		return fmt.Errorf("the 99th percentile of a %s is above %v", what, target)
	}
	return nil
}
