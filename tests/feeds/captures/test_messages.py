from plaza2.feeds import Simba
from tests.feeds.captures import forms
from tests.feeds.recording import read_packets


def test_every_form_and_container_gives_the_same_ten_messages(tmp_path):
    protocol = Simba()
    for form, data in (forms.CAPTURES | forms.PACKED).items():
        (tmp_path / "c").write_bytes(data)
        damages = []
        packets = read_packets(tmp_path / "c", protocol, damages.append)
        messages = [(m.name, m.sequence, m.fields["MDEntryID"]) for packet in packets for m in packet]
        assert (messages, damages) == ([("OrderUpdate", n, n) for n in range(1, 11)], []), form
