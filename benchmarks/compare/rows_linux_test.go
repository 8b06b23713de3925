package main

import (
	"reflect"
	"slices"
	"testing"
	"time"
)

func TestParseRows(t *testing.T) {
	got, err := parseRows("4:5%, 1G+200M:2%,20M,tight", 5*time.Second)
	want := []row{
		{Receivers: 4, Loss: 0.05},
		{Receivers: 2, Loss: 0.02, Links: []int64{1e9, 200e6}, FileSize: 125e6},
		{Receivers: 1, Links: []int64{20e6}, FileSize: 12.5e6},
		{Receivers: 1, ReadBuffer: 212992, FileSize: 2e9},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %#v, %v", got, err)
	}
	if links := got[1].hostLinks(); !slices.Equal(links, []int64{1e9, 1e9, 200e6}) {
		t.Errorf("the hosts' links are %v", links)
	}
	if rows, err := parseRows("shaped,unshaped", time.Second); err != nil || len(rows) != 8 {
		t.Errorf("the named sets give %v, %v", rows, err)
	}
	for _, bad := range []string{"0", "250", "4:60%", "4:", "1G+", "1G+2", "max", ":5%", "tight/1G"} {
		if _, err := parseRows(bad, time.Second); err == nil {
			t.Errorf("%q was taken", bad)
		}
	}
}
