package main

import (
	"cmp"
	"errors"
	"strconv"
	"strings"

	"example.com/flutecast/internal/units"
	"example.com/flutecast/sender"
)

// rateFlag holds a sender.Config.Rate.
type rateFlag int64

func (r *rateFlag) Set(text string) error {
	if strings.EqualFold(strings.TrimSpace(text), "auto") {
		*r = sender.RateAuto
		return nil
	}
	var rate units.Rate
	err := rate.Set(text)
	*r = rateFlag(cmp.Or(int64(rate), sender.RateMax))
	return err
}

func (r *rateFlag) String() string {
	switch *r {
	case 0:
		return ""
	case sender.RateAuto:
		return "auto"
	}
	return units.FormatRate(max(int64(*r), 0))
}

func (*rateFlag) Type() string { return "rate" }

// waitFlag holds a sender.Config.WaitFor.
type waitFlag int

func (w *waitFlag) Set(text string) error {
	if text = strings.TrimSpace(text); strings.EqualFold(text, "all") {
		*w = sender.WaitForAll
		return nil
	}
	n, err := strconv.ParseInt(text, 0, 32)
	if err != nil || n < 0 {
		return errors.New("it is a number of receivers, which cannot be negative, or all")
	}
	*w = waitFlag(n)
	return nil
}

func (w *waitFlag) String() string {
	if *w == sender.WaitForAll {
		return "all"
	}
	return strconv.Itoa(int(*w))
}

func (*waitFlag) Type() string { return "N|all" }

// twoWay reports whether anything comes back from the receivers.
func (f *sendFlags) twoWay() bool { return f.cfg.WaitFor != 0 || f.repairListen != "" }

func (f *sendFlags) defaultRate() {
	switch {
	case f.rate != 0:
	case f.cfg.WaitFor != 0:
		f.rate = sender.RateAuto
	default:
		f.rate = sender.DefaultRate
	}
}
