package probe

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/pace"
	"example.com/flutecast/internal/textenc"
)

// ladder has a rung just under each common link speed, in Mbit/s.
var ladder = []int64{1, 2, 5, 9, 20, 50, 95, 200, 400, 600, 800, 950, 1500, 2400, 3500, 4750, 7000, 9500, 15000, 24000, 38000}

const (
	tallyInterval = 20 * time.Millisecond
	minTallies    = 5
	reportTimeout = 3 * time.Second
	maxReceivers  = 1024
	// senderShare of a step's rate must be reached for the step to count.
	senderShare = 0.95
)

// SendConfig describes the sending side.
type SendConfig struct {
	Socket     mcast.SenderConfig
	MinRate    int64
	MaxRate    int64         // 0 goes on while any receiver keeps up
	StepTime   time.Duration // of each rate
	Receivers  int           // to wait for; with 0 it runs to MaxRate, needing no answers
	Wait       time.Duration // for them
	ReportPort uint16        // 0 is any
	OnStep     func(Step)
}

func (cfg SendConfig) rates() []int64 {
	rates := []int64{max(cfg.MinRate, 1000)}
	for _, mbit := range ladder {
		if rate := mbit * 1e6; rate > rates[0] && (cfg.MaxRate == 0 || rate < cfg.MaxRate) {
			rates = append(rates, rate)
		}
	}
	if cfg.MaxRate > rates[0] {
		rates = append(rates, cfg.MaxRate)
	}
	return rates
}

type sender struct {
	SendConfig

	out       *mcast.Sender
	back      *net.UDPConn
	base      header
	size      int
	receivers map[netip.AddrPort]*history
}

// Send steps the rate up, and returns its advice for each receiver that answered.
func Send(ctx context.Context, cfg SendConfig) ([]Advice, error) {
	out, err := mcast.Dial(cfg.Socket)
	if err != nil {
		return nil, err
	}
	defer out.Close()
	local := netip.AddrPortFrom(out.Source().Addr().WithZone(zone(out.Source().Addr(), cfg.Socket.Interface)), cfg.ReportPort)
	back, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
	if err != nil {
		return nil, fmt.Errorf("listen for reports: %w", err)
	}
	defer back.Close()
	s := &sender{
		SendConfig: cfg, out: out, back: back, size: min(packetSize, out.MaxDatagram()),
		base:      header{Run: rand.Uint64(), ReportPort: netip.MustParseAddrPort(back.LocalAddr().String()).Port()},
		receivers: map[netip.AddrPort]*history{},
	}
	defer s.sayDone()
	if err := s.muster(ctx); err != nil {
		return nil, err
	}
	for _, rate := range cfg.rates() {
		if going, err := s.step(ctx, rate); err != nil {
			return s.advice(), err
		} else if !going {
			break
		}
	}
	return s.advice(), nil
}

func zone(addr netip.Addr, iface string) string {
	if addr.IsLinkLocalUnicast() {
		return iface
	}
	return ""
}

func (s *sender) addresses() []netip.AddrPort {
	return slices.SortedFunc(maps.Keys(s.receivers), netip.AddrPort.Compare)
}

func (s *sender) advice() (each []Advice) {
	for _, addr := range s.addresses() {
		each = append(each, s.receivers[addr].advice)
	}
	return each
}

// muster calls for receivers. Only those that answer now take part.
func (s *sender) muster(ctx context.Context) error {
	call := s.base
	call.Kind = kindTally
	reports, err := s.gather(ctx, call, s.Wait, func(got map[netip.AddrPort]*report) bool { return len(got) >= s.Receivers })
	if err != nil {
		return err
	}
	if len(reports) < s.Receivers {
		return fmt.Errorf("%d of %d receivers answered in %v: each must run 'flutecast bench recv', hear %v, and reach UDP %v",
			len(reports), s.Receivers, s.Wait, s.out.Dest(), s.back.LocalAddr())
	}
	for from, r := range reports {
		s.receivers[from] = &history{advice: Advice{Receiver: fmt.Sprintf("%.64s (%v)", textenc.Printable(r.Name), from.Addr())}}
	}
	return nil
}

// step tries one rate, and reports whether a higher one is worth trying.
func (s *sender) step(ctx context.Context, rate int64) (going bool, err error) {
	tally, err := s.stream(ctx, rate)
	if err == nil && !s.reached(tally) { // one hiccup should not end the climb
		tally, err = s.stream(ctx, rate)
	}
	if err != nil {
		return false, err
	}
	active := slices.DeleteFunc(s.addresses(), func(addr netip.AddrPort) bool { return !s.receivers[addr].going() })
	if !s.reached(tally) {
		for _, addr := range active {
			s.receivers[addr].advice.Limit = "the sender or its link goes no faster"
		}
		return false, nil
	}
	reports, err := s.gather(ctx, tally, reportTimeout, func(got map[netip.AddrPort]*report) bool {
		return !slices.ContainsFunc(active, func(addr netip.AddrPort) bool { return got[addr] == nil })
	})
	if err != nil {
		return false, err
	}
	if len(active) == 0 {
		s.OnStep(Step{Rate: rate, Sent: tally.Packets})
	}
	for _, addr := range active {
		h := s.receivers[addr]
		s.OnStep(h.judge(tally, reports[addr]))
		going = going || h.going()
	}
	return going || s.Receivers == 0, nil
}

func (s *sender) wireSize() int { return s.size + mcast.Overhead(s.out.Dest().Addr()) }

func (s *sender) reached(tally header) bool {
	return float64(tally.Packets)*float64(8*s.wireSize()) >= senderShare*float64(tally.Rate)*tally.Duration.Seconds()
}

// stream sends at a rate for StepTime, and returns the tally.
func (s *sender) stream(ctx context.Context, rate int64) (header, error) {
	s.base.Step++
	h := s.base
	h.Rate = rate
	pacer, wire := pace.New(rate), s.wireSize()
	count := max(pacer.Burst()/wire, 1)
	buf, lengths := slices.Repeat(h.packet(s.size), count), slices.Repeat([]int{s.size}, count)
	began := time.Now()
	for ; time.Since(began) < s.StepTime || h.Packets == 0; h.Packets += int64(count) {
		if err := pacer.Wait(ctx, count*wire); err != nil {
			return h, err
		}
		if err := s.out.Write(buf, lengths); err != nil {
			return h, err
		}
	}
	h.Kind, h.Duration = kindTally, time.Since(began)
	return h, nil
}

// gather repeats a tally, against loss, until it has enough reports or time is up.
func (s *sender) gather(ctx context.Context, tally header, timeout time.Duration, enough func(map[netip.AddrPort]*report) bool) (map[netip.AddrPort]*report, error) {
	reports := map[netip.AddrPort]*report{}
	packet, buf, end := tally.packet(s.size), make([]byte, maxReport), time.Now().Add(timeout)
	for extra := minTallies; extra > 0; { // more may answer than were waited for
		if enough(reports) || time.Now().After(end) {
			extra--
		}
		if err := cmp.Or(ctx.Err(), s.out.Write(packet, []int{len(packet)}), s.back.SetReadDeadline(time.Now().Add(tallyInterval))); err != nil {
			return nil, err
		}
		for {
			n, from, err := s.back.ReadFromUDPAddrPort(buf)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				break
			}
			r := new(report)
			if err == nil && json.Unmarshal(buf[:n], r) == nil && r.Run == tally.Run && r.Step == tally.Step && len(reports) < maxReceivers {
				reports[from] = r
			}
		}
	}
	return reports, nil
}

func (s *sender) sayDone() {
	h := s.base
	h.Kind = kindDone
	for range minTallies {
		_ = s.out.Write(h.packet(s.size), []int{s.size}) // a receiver that misses it times out
		time.Sleep(tallyInterval)
	}
}
