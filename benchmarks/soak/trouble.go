//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// longestTrouble is under the three seconds for which a sent file is safe from eviction.
// The server has then recorded that it sent whatever it evicts.
const longestTrouble = 2500 * time.Millisecond

// troubles each begin a fault on a machine, and return what ends it.
var troubles = []struct {
	name  string
	begin func(*site, *machine) (end func() error, err error)
}{
	{"full disks", (*site).fillDisk},
	{"descriptor shortages", (*site).takeDescriptors},
	{"outages", (*site).pullCable},
	{"address changes", (*site).changeAddress},
}

// trouble gives one machine one fault, for a moment.
func (s *site) trouble(ctx context.Context, random *rand.Rand) {
	kind, m := troubles[random.IntN(len(troubles))], s.machines[0]
	if random.IntN(2) == 0 {
		m = s.machines[1+random.IntN(*hosts)]
	}
	lasts := time.Duration(random.Int64N(int64(longestTrouble)))
	s.diary.Printf("%s: machine %d for %v", kind.name, m.number, lasts.Round(time.Millisecond))
	m.setTroubled(time.Now().Add(time.Hour))
	end, err := kind.begin(s, m)
	if err == nil {
		pause(ctx, lasts)
		err = end()
	}
	m.setTroubled(time.Now())
	if s.count(kind.name); err != nil {
		s.faults.add("causing %s: %w", kind.name, err)
	}
}

// fillDisk shrinks the disk to what it holds, which costs less than writing.
func (s *site) fillDisk(m *machine) (func() error, error) {
	resize := func(size string) error { return syscall.Mount("soak", m.disk, "tmpfs", syscall.MS_REMOUNT, size) }
	var err error
	for range 100 { // it fails if the disk has just been written
		var fs syscall.Statfs_t
		if err = syscall.Statfs(m.disk, &fs); err == nil {
			err = resize(fmt.Sprint("nr_blocks=", max(fs.Blocks-fs.Bfree, 1)))
		}
		if err == nil {
			break
		}
	}
	return func() error {
		if m.number == 0 {
			defer s.ledger.mayHaveEvicted()
		}
		return resize(diskSize)
	}, err
}

// takeDescriptors lets no process of the machine open anything more.
func (s *site) takeDescriptors(m *machine) (func() error, error) {
	var usual unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &usual); err != nil {
		return nil, err
	}
	limit := func(most uint64) (err error) {
		for _, p := range s.processes {
			if p.machine == m {
				err = errors.Join(err, p.limitDescriptors(unix.Rlimit{Cur: most, Max: usual.Max}))
			}
		}
		return err
	}
	return func() error { return limit(usual.Max) }, limit(3)
}

// pullCable takes the link down. Every other time, a host's interface is removed and made anew.
func (s *site) pullCable(m *machine) (func() error, error) {
	if m.number == 0 || s.serial.Add(1)%2 == 0 {
		return m.connect, m.ip("link set " + m.iface + " down")
	}
	return func() error { return errors.Join(m.cable(), m.connect()) }, m.ip("link delete " + m.iface)
}

func (s *site) changeAddress(m *machine) (func() error, error) {
	m.moves++
	return m.connect, m.ip("address flush dev " + m.iface + " scope global")
}

// kill ends count processes within the period. Each is down for a moment, while the others go on being killed.
func (s *site) kill(ctx context.Context, count int, period time.Duration) {
	var down sync.WaitGroup
	defer down.Wait()
	random, began := rand.New(rand.NewPCG(*seed, 0)), time.Now()
	gap := period / time.Duration(max(count, 1))
	for done := 0; done < count && pause(ctx, max(time.Until(began.Add(gap*time.Duration(done+1))), 10*time.Millisecond)); {
		victim, name := s.processes[0], "server kills"
		if random.IntN(8) > 0 {
			victim, name = s.processes[1+random.IntN(len(s.processes)-1)], "receiver kills"
		}
		// Most kills should meet work in progress, however slowly processes start.
		if !victim.started() && random.IntN(8) > 0 || !victim.kill() {
			continue
		}
		done++
		s.count(name)
		stay := time.Duration(random.Int64N(int64(min(2*gap, 3*time.Second))))
		down.Go(func() {
			if pause(ctx, stay) {
				victim.restart()
			}
		})
	}
	log.Print("the kills are over")
}
