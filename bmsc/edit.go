package bmsc

import (
	"context"
	"net/http"
	"slices"
	"strconv"

	"example.com/flutecast/xmb"
)

// The console's changes to one file, which it knows by its location, however it came in.

// cancelFile stops sending a file, and drops it. A listed file is taken off the file-list.
func (s *Server) cancelFile(_ context.Context, provider, sessionID, location string) error {
	return s.editFile(provider, sessionID, location, (*session).cancelSending, func(list []xmb.File, i int) []xmb.File {
		return slices.Delete(list, i, i+1)
	})
}

func (s *Server) setPriority(provider, sessionID, location string, priority int) error {
	if priority < -maxPriority || priority > maxPriority {
		return xmb.Errorf(http.StatusBadRequest, "priority: must be from %d to %d", -maxPriority, maxPriority)
	}
	return s.editFile(provider, sessionID, location, func(n *session, f *file) {
		f.Entry.Priority = priority
		n.save(f)
		n.offer(f)
	}, func(list []xmb.File, i int) []xmb.File {
		list[i].Priority = priority
		return list
	})
}

// editFile calls pushed for a pushed file, and otherwise has listed change a copy of the file-list.
func (s *Server) editFile(provider, sessionID, location string, pushed func(*session, *file), listed func([]xmb.File, int) []xmb.File) error {
	id, _ := strconv.Atoi(sessionID) // no session is 0
	n, err := s.findSession(provider, id)
	if err != nil {
		return err
	}
	return s.durably(n.locked(func() error {
		f, settings := n.files[location], n.record.Settings
		files := filesOf(settings)
		switch {
		case f == nil:
			return xmb.Errorf(http.StatusNotFound, "the session has no file %.200q", location)
		case f.pushed():
			pushed(n, f)
			return nil
		}
		i := slices.IndexFunc(files.FileList, func(entry xmb.File) bool { return displayURL(entry) == location })
		if i < 0 {
			return xmb.Errorf(http.StatusConflict, "the file is in the session's manifest; change it there")
		}
		files.FileList = listed(slices.Clone(files.FileList), i)
		settings.Files = &files
		return n.update(settings)
	}))
}
