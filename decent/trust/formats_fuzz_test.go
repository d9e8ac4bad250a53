package trust

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// FuzzTrustFormats reads its input as each format. Only what was signed here may pass.
func FuzzTrustFormats(f *testing.F) {
	deputy := appoint(founder, "deputy")
	owner, reader := invite(deputy, "a", "10.77.0.0/16"), invite(founder, "b")
	rec, envelope, itr := mapping("10.77.1.0/24", "192.0.2.1"), Envelope{ID: idOf("a"), Stamp: 7}, &OTK{hmac: wire.HashSHA256, kdf: wire.HashSHA256}
	sealed, reply := NewDomain(key, owner).Seal(nil, envelope), protectedBy(authorized(itr))
	for _, seed := range [][]byte{
		sealed, sealed[:len(sealed)-sealTailSize], []byte(owner.credential), []byte(deputy.Revoke(idOf("gone"), "gone")),
		must(signedBy(owner, rec).AppendBinary(nil)), itr.Wrap(key, 7), reply,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		for _, packet := range [][]byte{b, withMAC(nil, b)} {
			if s, err := NewDomain(key, reader).Open(packet); err == nil && s.Envelope != envelope {
				t.Errorf("opened as %+v", s.Envelope)
			}
		}
		checkAdminFormats(t, b, reader, deputy)
		if got, _, err := wire.DecodeRecord(b); err == nil && NeedsProof(got.EID) && !got.Negative() {
			if got, err := reader.Check(got); err == nil && (!rec.EID.Covers(got.EID) || got.TTL > rec.TTL || !slices.Equal(got.RLOCs(), rec.RLOCs())) {
				t.Errorf("proved %+v", got)
			}
		}
		if k, err := UnwrapOTK(b, key, 7); err == nil {
			if again := must(UnwrapOTK(k.Wrap(key, 8), key, 8)); k.key != itr.key || !reflect.DeepEqual(again, k) {
				t.Errorf("%+v came back as %+v", k, again)
			}
		}
		if _, ok := verifyReply(itr, b); ok && !bytes.Equal(b, reply) {
			t.Error("verified another reply")
		}
	})
}

func checkAdminFormats(t *testing.T, b []byte, reader *Community, deputy Admin) {
	if c, err := ParseCredential(Credential(b).String()); err == nil {
		if again, err := founder.Issue(c.Grant()); c != Credential(b) || err == nil && !reflect.DeepEqual(again.Grant(), c.Grant()) {
			t.Errorf("%+v came back as %+v", c.Grant(), again.Grant())
		}
	}
	if m, err := reader.Admit(Credential(b)); err == nil && !reflect.DeepEqual(m.Grant, grantOf("a", "10.77.0.0/16")) && !reflect.DeepEqual(m.Grant, deputy.Credential.Grant()) {
		t.Errorf("admitted %+v", m.Grant)
	}
	if r, err := ParseRevocation(Revocation(b).String()); err == nil {
		id, name := r.Subject()
		if isNew, _ := reader.Revoke(r); r != Revocation(b) || isNew && (id != idOf("gone") || name != "gone") {
			t.Errorf("revoked %q", name)
		}
	}
}
