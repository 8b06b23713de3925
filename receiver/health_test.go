package receiver

import (
	"log/slog"
	"strings"
	"testing"
	"time"
)

func TestAHookThatHangsIsNotHealthy(t *testing.T) {
	for _, words := range []string{"1 wait for it", "has not been taken"} {
		var log strings.Builder
		began, release := make(chan struct{}, 2), make(chan struct{})
		hang := func(Result) { began <- struct{}{}; <-release }
		cfg := Config{Dir: t.TempDir(), Logger: slog.New(slog.NewTextHandler(&log, nil)), OnFile: hang}
		if words == "1 wait for it" {
			cfg.OnFile, cfg.Process = nil, func(res Result) error { hang(res); return nil }
		}
		r := must(New(cfg))
		r.sessions.subscriptions = []*subscription{{Session: Session{AnyTSI: true}}}
		packets := record(t, noCode, prepared{}, files{"a": text, "b": text})
		r.loop.Enter()
		for _, d := range packets {
			r.sessions.push(testSource, testGroup, d, time.Now())
		}
		r.loop.Leave()
		for <-began; r.Stats().Delivered < 2; {
			time.Sleep(time.Millisecond)
		}
		if err := r.Err(); err != nil {
			t.Errorf("at first: %v", err)
		}
		r.loop.Enter()
		r.processor.beganAt = time.Now().Add(-2 * stuckAfter)
		r.results.beganAt.Store(new(r.processor.beganAt))
		r.warnIfHeldUp()
		r.warnIfHeldUp()
		r.loop.Leave()
		if err := r.Err(); err == nil || !strings.Contains(err.Error(), words) || strings.Count(log.String(), words) != 1 {
			t.Errorf("the health is %v, and the log has %q", err, &log)
		}
		close(release)
		r.loop.Wait()
		r.processor.done.Wait()
		if err := r.Err(); err != nil {
			t.Errorf("in the end: %v", err)
		}
		r.Close()
	}
}
